# "wakeline serve" and "wakeline worker" read this file.
workflows: [hello.yaml]
