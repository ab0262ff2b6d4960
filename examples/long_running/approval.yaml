name: approval
description: A manager has two days to answer. After that, a director has five.
success: {optional: [manager]}
input:
  type: object
  required: [amount]
  properties: {amount: {type: number, exclusiveMinimum: 0}}
tasks:
  manager: {wait_for: approval, timeout: 2d}
  escalate:
    run: echo "asking a director"
    needs: manager
    when: task_failed("manager")
  director: {wait_for: approval, timeout: 5d, needs: escalate}
  pay:
    run: echo "paid $CTX_amount"
    needs: [manager, director]
    join: any
    when: context_value("approved", equals, true)
