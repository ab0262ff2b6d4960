# Run "wakeline serve" in this folder.
workflows: [triage.py]
sources:
  hook:
    workflow: triage
    trigger: {type: webhook, secret: "${HOOK_SECRET}"}
    prompt: "Look into #{{issue_number}}: {{title}}"
  issues:
    workflow: triage
    trigger: {type: github_issues, owner: acme, repo: shop, labels: [agent]}
    prompt: "Look into #{{source_id}}: {{title}}"
    max_active: 1
    enabled: false  # To use this source, set owner, repo and GITHUB_TOKEN, and enable it.
  morning:
    workflow: triage
    trigger: {type: cron, expression: "0 9 * * MON-FRI", timezone: Europe/Berlin}
    prompt: "Sum up what came in before {{fire_time}}"
