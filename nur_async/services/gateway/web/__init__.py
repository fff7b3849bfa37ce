"""The gateway's HTTP server. Only this package loads aiohttp's server and prometheus-client."""
