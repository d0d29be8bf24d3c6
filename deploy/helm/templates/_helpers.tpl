{{/* A pod's name is its member's, which has at most 32 characters. */}}
{{- define "optcommit.name" -}}
{{- $name := contains "optcommit" .Release.Name | ternary .Release.Name (printf "%s-optcommit" .Release.Name) -}}
{{- $name = .Values.fullnameOverride | default $name -}}
{{- if not (regexMatch "^[a-z]([a-z0-9-]{0,28}[a-z0-9])?$" $name) -}}
{{- fail (printf "the name %q must be at most 30 of a-z, 0-9 and -, starting with a letter: set fullnameOverride" $name) -}}
{{- end -}}
{{- $name -}}
{{- end -}}

{{- define "optcommit.selector" -}}
app.kubernetes.io/name: optcommit
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "optcommit.labels" -}}
{{ include "optcommit.selector" . }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ .Chart.Name }}-{{ .Chart.Version | replace "+" "_" }}
{{- end -}}

{{/* The members' names, with spaces between them. */}}
{{- define "optcommit.members" -}}
{{- range $i := until (int .Values.members) }}{{ if $i }} {{ end }}{{ include "optcommit.name" $ }}-{{ $i }}{{ end -}}
{{- end -}}

{{/* What follows a member's name in its host name. */}}
{{- define "optcommit.domain" -}}
{{ include "optcommit.name" . }}.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}
{{- end -}}

{{- define "optcommit.addresses" -}}
{{- range $i, $member := include "optcommit.members" . | splitList " " -}}
{{ if $i }},{{ end }}{{ $member }}.{{ include "optcommit.domain" $ }}:7400
{{- end -}}
{{- end -}}

{{- define "optcommit.peers" -}}
{{- range $i, $member := include "optcommit.members" . | splitList " " -}}
{{ if $i }},{{ end }}{{ $member }}={{ $member }}.{{ include "optcommit.domain" $ }}:7400
{{- end -}}
{{- end -}}
