# The settings that a search chose. Give this as a further --config to convert without searching.
tabconv:
  encoder: kmeans
  refit: true
  layers:
    '0': exact
    '3': {v: 1, k: 8, entries: int8}
    '6': {v: 4, k: 16, entries: int8}
    '11': {v: 2, k: 16, entries: int8}
    '14': {v: 2, k: 16, entries: int8}
    '17': {v: 2, k: 16, entries: narrow}
    '22': {v: 2, k: 16, entries: int8}
    '25': {v: 1, k: 8, entries: int8}
    '28': exact
