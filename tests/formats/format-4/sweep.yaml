study: study.yaml
seeds: [0]
