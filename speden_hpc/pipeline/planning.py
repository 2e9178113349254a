def check_memory(team, settings, shots):
    pass
