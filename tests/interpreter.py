"""Speeds up Triton's interpreter, which patches its language anew for every inner call."""


def patch_once():
    from triton.runtime import interpreter

    patch, launch, seen = interpreter._patch_lang, interpreter.GridExecutor.__call__, set()

    def once(function):
        if function.__module__ not in seen:
            seen.add(function.__module__)
            return patch(function)

    def launching(*args, **keywords):
        seen.clear()
        return launch(*args, **keywords)

    interpreter._patch_lang, interpreter.GridExecutor.__call__ = once, launching
    interpreter._get_np_dtype = _remembered(interpreter._get_np_dtype)


def _remembered(lookup):
    """It also builds its table of dtypes anew for every value."""
    known = {}

    def remembered(dtype):
        scalar = dtype.scalar
        if scalar.name not in known:
            known[scalar.name] = lookup(scalar)
        return known[scalar.name]

    return remembered
