{{- if .Values.defaultCluster.enabled }}
apiVersion: larderfs.io/v1alpha1
kind: CacheCluster
metadata:
  name: default
  labels: {{- include "larder.labels" . | nindent 4 }}
spec: {{- toYaml (.Values.defaultCluster.spec | default dict) | nindent 2 }}
{{- end }}
