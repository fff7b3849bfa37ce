"""One asyncio protocol per family: replies to their callers, notifications to the client."""
