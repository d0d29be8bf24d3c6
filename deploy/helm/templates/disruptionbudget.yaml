apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "optcommit.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "optcommit.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "optcommit.selector" . | nindent 6 }}
