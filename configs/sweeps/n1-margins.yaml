description: What a wider margin costs, and how much risk it takes away
study: n1-case39
set:
  data.samples: 5000
  certify.instances: 2000
matrix:
  margin.value: [0, 0.0003, 0.001, 0.003, 0.01]
