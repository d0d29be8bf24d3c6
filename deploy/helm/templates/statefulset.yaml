{{- $name := include "optcommit.name" . -}}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "optcommit.labels" . | nindent 4 }}
spec:
  serviceName: {{ $name }}
  replicas: {{ .Values.members }}
  # The members found the cluster only when all are up, so none may wait for another to be ready.
  podManagementPolicy: Parallel
  # Clients find a restarted member before the next one stops.
  minReadySeconds: 10
  selector:
    matchLabels: {{- include "optcommit.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "optcommit.selector" . | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 15
      securityContext:
        runAsNonRoot: true
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
        {{- with .Values.podSecurityContext }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      {{- with .Values.nodeSelector }}
      nodeSelector: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.tolerations }}
      tolerations: {{- toYaml . | nindent 8 }}
      {{- end }}
      affinity:
        podAntiAffinity:
          {{- $others := dict "matchLabels" (include "optcommit.selector" . | fromYaml) | toJson }}
          {{- if eq .Values.antiAffinity "required" }}
          requiredDuringSchedulingIgnoredDuringExecution:
            - {topologyKey: kubernetes.io/hostname, labelSelector: {{ $others }}}
          {{- end }}
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 50
              podAffinityTerm: {topologyKey: topology.kubernetes.io/zone, labelSelector: {{ $others }}}
            {{- if eq .Values.antiAffinity "preferred" }}
            - weight: 100
              podAffinityTerm: {topologyKey: kubernetes.io/hostname, labelSelector: {{ $others }}}
            {{- end }}
      containers:
        - name: commitsrv
          image: {{ printf "%s:%s" .Values.image.repository .Values.image.tag | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - serve
            - --name=$(POD_NAME)
            - --certs=/certs/member/$(POD_NAME)
            {{- range $key, $value := .Values.settings }}
            {{- /* Helm would print a large number from a values file as 2e+06. */}}
            - {{ printf "--%s=%v" $key (kindIs "float64" $value | ternary (int64 $value) $value) | quote }}
            {{- end }}
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - {name: OPTCOMMIT_PEERS, value: {{ include "optcommit.peers" . | quote }}}
            - {name: OPTCOMMIT_DATA_DIR, value: /data/member}
            - {name: OPTCOMMIT_METRICS, value: ":7480"}
            # These two are for the operator's commands, through "kubectl exec".
            - {name: OPTCOMMIT_MEMBERS, value: {{ include "optcommit.addresses" . | quote }}}
            - {name: OPTCOMMIT_CERTS, value: /certs/admin/ops}
          ports:
            - {name: quic, containerPort: 7400, protocol: UDP}
            - {name: metrics, containerPort: 7480, protocol: TCP}
          # A member verifies its whole data directory before it answers.
          startupProbe:
            httpGet: {path: /livez, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 3
          terminationMessagePolicy: FallbackToLogsOnError
          resources: {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            # With a subPath, renewed certificates would not arrive.
            - {name: certs, mountPath: /certs, readOnly: true}
      volumes:
        - name: certs
          projected:
            defaultMode: 288 # 0440
            sources:
              {{- $directories := dict (printf "%s-admin-tls" $name) "admin/ops" }}
              {{- range include "optcommit.members" . | splitList " " }}
              {{- $_ := set $directories (printf "%s-tls" .) (printf "member/%s" .) }}
              {{- end }}
              {{- range $secret, $directory := $directories }}
              - secret:
                  name: {{ $secret }}
                  items:
                    {{- range list "ca.crt" "tls.crt" "tls.key" }}
                    - {key: {{ . }}, path: {{ $directory }}/{{ . }}}
                    {{- end }}
              {{- end }}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.storage.className }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ .Values.storage.size | quote }}}
