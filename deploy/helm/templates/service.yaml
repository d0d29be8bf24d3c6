apiVersion: v1
kind: Service
metadata:
  name: {{ include "optcommit.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "optcommit.labels" . | nindent 4 }}
spec:
  # Clients and members talk to every member by its own name, never through a load balancer.
  clusterIP: None
  # A member is ready only once it has a leader, and it needs the others' names to elect one.
  publishNotReadyAddresses: true
  selector: {{- include "optcommit.selector" . | nindent 4 }}
  ports:
    - {name: quic, port: 7400, targetPort: quic, protocol: UDP}
    - {name: metrics, port: 7480, targetPort: metrics, protocol: TCP}
