INSTRUCTION_SET: str
DENSE_INSTRUCTION_SET: str
SECOND_LEVEL_BYTES: int
NEAR_THIRD_LEVEL_BYTES: int
AWAITS_MANY_LINES: bool

def kernel_capsule(family: str) -> object: ...
