"""Measures diagate beside freeDiameter, Erlang/OTP and HAProxy. Run it with `make compare`."""
