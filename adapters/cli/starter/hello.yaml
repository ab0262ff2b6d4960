name: hello
output: greet
tasks:
  greet:
    call: steps:greet
    retry: 3
  cheer:
    run: echo "three cheers"
    needs: greet
    when: context_value("name", exists)
