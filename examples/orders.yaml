name: orders
description: Price an order, charge for it, review it if it is large, and ship it.
success:
  optional: [quote] # If it fails, cached_quote supplies the price.
output: ship
tasks:
  reserve:
    call: order_steps:reserve

  quote:
    description: Ask the pricing service. Try --set pricing=down.
    call: order_steps:quote
    with: {currency: EUR}
    needs: reserve
    retry: {attempts: 3, delay: 100ms, on: [ConnectionError]}
    timeout: 10s

  cached_quote:
    description: A fallback, for when the last attempt at a quote has failed.
    call: order_steps:cached_quote
    needs: quote
    when: task_failed("quote")

  charge:
    description: Converges on whichever price came. Try --set card=stolen.
    call: order_steps:charge
    needs: [quote, cached_quote]
    join: any
    retry: {attempts: 2, on: [worker_crashed]}

  review:
    description: A branch on a value. Try --set quantity=5.
    run: 'echo "{\"reviewed\": true}"'
    needs: charge
    when: all(context_value("total", greater_than, 1000), context_value("trusted", not_exists))

  ship:
    call: order_steps:ship
    needs: [charge, review]
    when: all(task_success("charge"), none(task_failed("review")))

  alert:
    description: Tells somebody why the charge failed.
    call: order_steps:alert
    needs: charge
    when: task_failed("charge")
    args_from: {charged: charge}

  release:
    description: A clean-up, however the rest went.
    call: order_steps:release
    needs: [ship, alert]
    when: always
