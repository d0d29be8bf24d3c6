apiVersion: v2
name: optcommit
description: A replicated atomic commit service
type: application
version: 0.1.0
kubeVersion: ">=1.25.0-0"
home: https://github.com/optcommit/optcommit
