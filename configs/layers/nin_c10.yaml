# The settings that a search chose. Give this as a further --config to convert without searching.
tabconv:
  encoder: kmeans
  refit: true
  layers:
    '0': exact
    '3': {v: 2, k: 8, entries: int8}
    '6': {v: 2, k: 8, entries: narrow}
    '11': {v: 4, k: 16, entries: int8}
    '14': {v: 2, k: 8, entries: narrow}
    '17': {v: 4, k: 16, entries: int8}
    '22': {v: 4, k: 16, entries: int8}
    '25': {v: 2, k: 16, entries: int8}
    '28': exact
