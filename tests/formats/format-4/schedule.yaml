schedules: {a: {cron: '@daily', sweep: sweep.yaml}}
