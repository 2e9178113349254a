def check_memory(team, settings, shots, stages=()):
    pass
