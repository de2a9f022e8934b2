def is_checkpoint(x):
    return False


load_solver = None
