"""A long run with faults, which shows whether the relay loses requests or memory."""
