timezone: Europe/London
schedules:
  nightly:
    cron: "30 2 * * *"
    sweep: n1-margins  # a bundled name, or a path from this file
  weekly:
    cron: "0 6 * * sun"
    sweep: n1-labels
    submit: true       # as a Ray job
