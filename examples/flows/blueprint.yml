description: Splits a text into words, and says what kind of word each one is.
tags: [example]

parameters:
  shortest: word-length

# One of these for all of this blueprint's flows in a workspace.
class:
  lookup:{class}:
    playbook: words/lookup
    request: non-persistent://tg/request/{workspace}:lookup:{class}
    response: non-persistent://tg/response/{workspace}:lookup:{class}

# One of each for every flow.
flow:
  split:{id}:
    playbook: words/split
    input: persistent://tg/flow/{workspace}:text:{id}
    output: persistent://tg/flow/{workspace}:words:{id}
    settings: {shortest: "{shortest}"}
  tag:{id}:
    playbook: words/tag
    input: persistent://tg/flow/{workspace}:words:{id}
    output: persistent://tg/flow/{workspace}:tagged:{id}
    lookup-request: non-persistent://tg/request/{workspace}:lookup:{class}
    lookup-response: non-persistent://tg/response/{workspace}:lookup:{class}
    settings: {workspace: "{workspace}"}

interfaces:
  text: persistent://tg/flow/{workspace}:text:{id}
  tagged: persistent://tg/flow/{workspace}:tagged:{id}
  lookup:
    request: non-persistent://tg/request/{workspace}:lookup:{class}
    response: non-persistent://tg/response/{workspace}:lookup:{class}
