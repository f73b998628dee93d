def is_sharp(picture, fit): return False
def judged(picture, fit, prior): return None, []
