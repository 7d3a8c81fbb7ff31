/* The C library's mathematics, with the errors of Python's `math`. */
#include "runtime.h"

#include <math.h>

static Value checked(double result, double x, double y, bool can_overflow) {
    if (isinf(result) && isfinite(x) && isfinite(y) && can_overflow)
        return raise_error("OverflowError", "math range error");
    if ((isnan(result) && !isnan(x) && !isnan(y)) || (isinf(result) && isfinite(x) && isfinite(y)))
        return raise_error("ValueError", "math domain error");
    return make_float(result);
}

#define OF_ONE(name, can_overflow)                                                                 \
    NATIVE Value math_##name(Value argument) {                                                     \
        double x;                                                                                  \
        TRY(expect_float(argument, &x));                                                           \
        return checked(name(x), x, 0, can_overflow);                                               \
    }

#define OF_TWO(name)                                                                               \
    NATIVE Value math_##name(Value first, Value second) {                                          \
        double x, y;                                                                               \
        TRY(expect_float(first, &x) && expect_float(second, &y));                                  \
        return checked(name(x, y), x, y, x != 0);                                                  \
    }

OF_ONE(sqrt, false)
OF_ONE(floor, false)
OF_ONE(ceil, false)
OF_ONE(trunc, false)
OF_ONE(fabs, false)
OF_ONE(exp, true)
OF_ONE(log, false)
OF_ONE(log2, false)
OF_ONE(log10, false)
OF_ONE(sin, false)
OF_ONE(cos, false)
OF_ONE(tan, false)
OF_ONE(asin, false)
OF_ONE(acos, false)
OF_ONE(atan, false)
OF_TWO(atan2)
OF_TWO(pow)
OF_TWO(fmod)
OF_TWO(hypot)
OF_TWO(copysign)
