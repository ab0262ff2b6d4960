# A team's board. In this folder, try:
#   wakeline exec 'create title="Fix the login" priority=1'
#   wakeline serve
workflows: [deploy.yaml]
triggers:
  - description: work-in-progress limit
    ruki: >
      before update where new.status = "in progress" and old.status != new.status
        and count(select where status = "in progress" and assignee = new.assignee) > 2
      deny "two items in progress are enough"

  - description: finish dependencies first
    ruki: before update where new.status = "done" and dependsOn any status not in ["done", "cancelled"] deny "open dependencies"

  - description: urgent work goes to its reporter
    ruki: after create where priority = 1 and assignee is empty update where id = new.id set assignee=user()

  - description: a recurring item comes back
    ruki: >
      after update where new.status = "done" and old.status != "done" and recurrence is not empty
      create title=new.title recurrence=new.recurrence due=next_date(new.recurrence)

  - description: clean up after a delete
    ruki: after delete update where old.id in dependsOn set dependsOn=dependsOn - old.id

  - description: an epic completes with its last item
    ruki: >
      after update where new.status = "done"
      update where id in blocks(new.id) and type = "epic" and status != "done" and dependsOn all status = "done"
      set status="done"

  - description: a cancellation spreads to work that has not begun
    ruki: >
      after update where new.status = "cancelled"
      update where new.id in dependsOn and status in ["backlog", "ready"] set status="cancelled"

  - description: note what goes to review
    ruki: after update where new.status = "review" and old.status != "review" run("printf '%s\\n' " + new.title + " >> reviews.log")

  - description: sweep stale items
    ruki: every 1hour update where status = "in progress" and updatedAt < now() - 7day set status="backlog"

  - description: a release is deployed
    ruki: after update where new.status = "done" and old.status != "done" and "release" in tags start("deploy")

  - description: a failed run becomes a bug
    ruki: after update run where new.status = "failed" create title="Run " + new.id + " failed" type="bug"
