kind: StatefulSet
image: ''
# A change replaces the pod, as a new version would.
revision: 1
# With a claim, sessions outlive the pod.
claimName: ''
