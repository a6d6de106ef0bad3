from torchfit.evaluators.fused.expression import Unfusable


def Fused(*a):
    raise Unfusable("the model is not compiled")


def worth_fusing(f):
    return False
