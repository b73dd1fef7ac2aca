description: How many training labels a certified dispatch needs, over three seeds
study: n1-case39
set:
  margin.instances: 1000
  certify.instances: 2000
matrix:
  data.samples: [1000, 5000]
seeds: [0, 1, 2]
