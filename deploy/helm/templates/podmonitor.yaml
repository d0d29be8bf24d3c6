{{- if .Values.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "optcommit.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "optcommit.labels" . | fromYaml | merge (deepCopy .Values.podMonitor.labels) | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "optcommit.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: metrics
      # A pod's address changes at each restart, and its name does not.
      relabelings:
        - {sourceLabels: [__meta_kubernetes_pod_name], targetLabel: instance}
{{- end }}
