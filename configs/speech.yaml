# A speech model against a smaller one, on a folder of clips. It needs the audio extra, and the hub.
#
#   mkdir clips && espeak-ng -w clips/fox.wav "The quick brown fox jumps over the lazy dog."
#   arcompare --config-name speech
defaults:
  - config
  - _self_

reference:
  path: openai/whisper-base
candidate:
  path: openai/whisper-tiny
prompts: clips
language: en
length: 16
epsilon: 0.05
