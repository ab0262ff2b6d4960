name: deploy
description: Started by the board when a release is done. Its input is the item.
output: announce
tasks:
  announce:
    run: 'test "$CTX_title" != broken && echo "deployed $CTX_title"'
