"""Translate the functions marked `@inner` and `@entry` to LLVM IR. docs/architecture.md lists what they may say."""
