"""Live input for `dpq stream`: where it comes from, when its windows close, and how a restart goes on."""
