# Three members on one machine. See docs/containers.md.

x-container: &container
  image: ${IMAGE:-optcommit:local}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-member: &member
  <<: *container
  restart: unless-stopped
  stop_grace_period: 15s
  depends_on:
    certs: {condition: service_completed_successfully}
  environment:
    OPTCOMMIT_PEERS: m1=m1,m2=m2,m3=m3
    OPTCOMMIT_DATA_DIR: /data/member
    # These two are for the operator's commands: docker compose exec m1 commitsrv status
    OPTCOMMIT_MEMBERS: m1,m2,m3
    OPTCOMMIT_CERTS: /certs/admin/ops

services:
  # Makes the certificates that are missing, and exits. Only this service sees the authority's key.
  certs:
    <<: *container
    command: [certs, init, --dir=/certs, "--member=m1,m2,m3", --admin=ops, "--participant=${PARTICIPANTS:-}"]
    network_mode: none
    healthcheck: {disable: true}
    volumes:
      - authority:/certs/ca
      - member-certs:/certs/member
      - admin-certs:/certs/admin
      - participant-certs:/certs/participant

  m1:
    <<: *member
    command: [serve, --name=m1, --certs=/certs/member/m1]
    volumes: ["m1:/data", "member-certs:/certs/member:ro", "admin-certs:/certs/admin:ro"]
  m2:
    <<: *member
    command: [serve, --name=m2, --certs=/certs/member/m2]
    volumes: ["m2:/data", "member-certs:/certs/member:ro", "admin-certs:/certs/admin:ro"]
  m3:
    <<: *member
    command: [serve, --name=m3, --certs=/certs/member/m3]
    volumes: ["m3:/data", "member-certs:/certs/member:ro", "admin-certs:/certs/admin:ro"]

volumes:
  m1:
  m2:
  m3:
  authority:
  member-certs:
  admin-certs:
  participant-certs:
