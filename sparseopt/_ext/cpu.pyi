INSTRUCTION_SET: str
DENSE_INSTRUCTION_SET: str
SECOND_LEVEL_BYTES: int
NEAR_THIRD_LEVEL_BYTES: int

def kernel_capsule(family: str) -> object: ...
