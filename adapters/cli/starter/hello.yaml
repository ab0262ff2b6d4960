name: hello
output: greet
# A task that a deploy or a crash interrupts is begun again, up to three times.
defaults: {interruptions: 3}
tasks:
  greet:
    call: steps:greet
    retry: 3
  cheer:
    run: echo "three cheers"
    needs: greet
    when: context_value("name", exists)
