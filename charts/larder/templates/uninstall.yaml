# Helm shows only a failed hook's name, so the name says why.
apiVersion: batch/v1
kind: Job
metadata:
  name: larder-needs-its-cachemounts-and-pvcs-deleted-first
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "larder.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: pre-delete
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    helm.sh/hook-output-log-policy: hook-failed
spec:
  backoffLimit: 0
  activeDeadlineSeconds: 240
  template:
    spec:
      restartPolicy: Never
      serviceAccountName: larder-operator
      {{- include "larder.pod" (list . .Values.operator) | nindent 6 }}
      containers:
      - name: check
        {{- include "larder.container" . | nindent 8 }}
        args:
        {{- include "larder.operatorArgs" . | nindent 8 }}
        - --identity=uninstall
        - --check-uninstall
        {{- include "larder.restricted" . | nindent 8 }}
