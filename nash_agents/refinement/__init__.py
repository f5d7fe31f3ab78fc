"""The second stage: descent on exploitability, from paired episodes."""
