{{/* Names are fixed: there is one CSI driver of this name, and so one Larder, in a Kubernetes cluster. */}}

{{- define "larder.labels" -}}
app.kubernetes.io/name: larder
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "larder.selector" -}}
app.kubernetes.io/name: larder
app.kubernetes.io/component: {{ . }}
{{- end }}

{{- define "larder.image" -}}
{{- $tag := .Values.image.tag -}}
{{ .Values.image.repository }}:{{ kindIs "string" $tag | ternary $tag (int64 $tag) }}
{{- end }}

{{/* The start of every container. */}}
{{- define "larder.container" -}}
image: {{ include "larder.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
{{- end }}

{{- define "larder.http" -}}
ports:
- {name: http, containerPort: 7480}
readinessProbe:
  httpGet: {path: /readyz, port: http}
  periodSeconds: 2
  timeoutSeconds: 5
{{- end }}

{{/* Takes the root and a role's values. */}}
{{- define "larder.pod" -}}
enableServiceLinks: false
{{- with (first .).Values.imagePullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- range $field, $value := pick (last .) "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
{{- if $value }}
{{ $field }}: {{ toJson $value }}
{{- end }}
{{- end }}
{{- end }}

{{/* A container's share of the restricted Pod Security Standard, which is all of it. */}}
{{- define "larder.restricted" -}}
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{- define "larder.operatorArgs" -}}
- serve
- operator
- --log-level={{ .Values.logLevel }}
- --namespace={{ .Release.Namespace }}
- --image={{ include "larder.image" . }}
{{- end }}
