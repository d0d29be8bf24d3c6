{{- if eq .Values.certificates.source "cert-manager" }}
{{- $name := include "optcommit.name" . }}
{{- $issuer := .Values.certificates.issuerRef }}
{{- if not $issuer }}
{{- $issuer = dict "name" (printf "%s-ca" $name) "kind" "Issuer" }}
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: {{ $name }}-self-signed
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "optcommit.labels" . | nindent 4 }}
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: {{ $name }}-ca
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "optcommit.labels" . | nindent 4 }}
spec:
  secretName: {{ $name }}-ca
  isCA: true
  commonName: {{ $name }} authority
  duration: 87600h
  # With a new key, renewed holders and the others would not trust each other.
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Never}
  issuerRef: {name: {{ $name }}-self-signed, kind: Issuer}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: {{ $name }}-ca
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "optcommit.labels" . | nindent 4 }}
spec:
  ca: {secretName: {{ $name }}-ca}
{{- end }}

{{- $holders := list (dict "object" (printf "%s-admin" $name) "role" "admin" "name" "ops") }}
{{- range include "optcommit.members" . | splitList " " }}
{{- $holders = append $holders (dict "object" . "role" "member" "name" .) }}
{{- end }}
{{- range .Values.certificates.participants }}
{{- $object := printf "%s-participant-%s" $name (replace "_" "-" .) }}
{{- $holders = append $holders (dict "object" $object "role" "participant" "name" .) }}
{{- end }}
{{- range $holders }}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: {{ .object }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "optcommit.labels" $ | nindent 4 }}
spec:
  secretName: {{ .object }}-tls
  commonName: {{ .role }} {{ .name }}
  uris: ["optcommit://{{ .role }}/{{ .name }}"]
  {{- if eq .role "member" }}
  dnsNames: [member.optcommit]
  usages: [digital signature, server auth, client auth]
  {{- else }}
  usages: [digital signature, client auth]
  {{- end }}
  duration: {{ $.Values.certificates.duration | quote }}
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Always}
  issuerRef: {{ toJson $issuer }}
{{- end }}
{{- end }}
