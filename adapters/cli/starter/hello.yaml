name: hello
output: greet
# A task that a deploy or a crash interrupts is begun again, up to three times.
# What a function prints or logs is kept with its run, for "wakeline logs".
defaults: {interruptions: 3, logs: all}
tasks:
  greet:
    call: steps:greet
    retry: 3
  cheer:
    run: echo "three cheers"
    needs: greet
    when: context_value("name", exists)
