/* Arithmetic with Python's rules, except that an integer has 64 bits and overflow is an error. */
#include "runtime.h"

#include <math.h>

#define EXACT_IN_DOUBLE ((uint64_t)1 << 53)

Value box_int(int64_t number) {
    BoxedInt *box = allocate_raw(KIND_INT, sizeof(BoxedInt));
    box->value = number;
    return value_of(box);
}

bool is_integer(Value value) {
    return is_small_int(value) || value == TRUE || value == FALSE || has_kind(value, KIND_INT);
}

bool is_number(Value value) {
    return is_integer(value) || kind_of(value) == KIND_FLOAT || has_kind(value, KIND_HUGE_INT);
}

int64_t int_of(Value integer) {
    if (is_small_int(integer))
        return small_int_of(integer);
    return is_object(integer) ? ((BoxedInt *)address_of(integer))->value : integer == TRUE;
}

double float_of(Value number) {
    if (is_plain_float(number))
        return plain_float_of(number);
    if (is_integer(number))
        return int_of(number);
    String *digits = ((NumberText *)address_of(number))->text;
    return parse_double(digits->bytes, digits->size);
}

bool expect_int(Value value, int64_t *number) {
    if (is_integer(value)) {
        *number = int_of(value);
        return true;
    }
    if (has_kind(value, KIND_HUGE_INT))
        return raise_overflow();
    if (value == UNDEFINED)
        return raise_undefined();
    return raise_error("TypeError", "'%t' object cannot be interpreted as an integer", value);
}

bool expect_float(Value value, double *number) {
    if (value == UNDEFINED)
        return raise_undefined();
    if (!is_number(value))
        return raise_error("TypeError", "must be real number, not %t", value);
    *number = float_of(value);
    return true;
}

static Value float_power(double base, double exponent) {
    bool finite = isfinite(base) && isfinite(exponent);
    if (base == 0 && exponent < 0 && finite)
        return raise_error("ZeroDivisionError", "0.0 cannot be raised to a negative power");
    if (base < 0 && exponent != floor(exponent) && finite)
        return raise_limit("ValueError", "the result would be a complex number");
    double result = pow(base, exponent);
    if (isinf(result) && finite)
        return raise_error("OverflowError", "(34, 'Numerical result out of range')");
    return make_float(result);
}

/* The remainder takes the divisor's sign, and the quotient agrees with it. */
static Value float_floor_division(Operator operation, double left, double right) {
    if (right == 0)
        return raise_error("ZeroDivisionError",
                           operation == MODULO ? "float modulo" : "float floor division by zero");
    double remainder = fmod(left, right);
    double quotient = (left - remainder) / right;
    if (remainder != 0 && (remainder < 0) != (right < 0)) {
        remainder += right;
        quotient -= 1;
    }
    if (operation == MODULO)
        return make_float(remainder == 0 ? copysign(0, right) : remainder);
    if (quotient == 0)
        return make_float(copysign(0, left / right));
    double whole = floor(quotient);
    return make_float(quotient - whole > 0.5 ? whole + 1 : whole);
}

static Value float_arithmetic(Operator operation, double left, double right) {
    switch (operation) {
    case ADD:
        return make_float(left + right);
    case SUBTRACT:
        return make_float(left - right);
    case MULTIPLY:
        return make_float(left * right);
    case DIVIDE:
        if (right == 0)
            return raise_error("ZeroDivisionError", "float division by zero");
        return make_float(left / right);
    case POWER:
        return float_power(left, right);
    default:
        return float_floor_division(operation, left, right);
    }
}

static Value int_power(int64_t base, int64_t exponent) {
    if (exponent < 0)
        return float_power(base, exponent);
    int64_t result = 1;
    for (; exponent; exponent >>= 1) {
        if ((exponent & 1) && __builtin_mul_overflow(result, base, &result))
            return raise_overflow();
        if (exponent > 1 && __builtin_mul_overflow(base, base, &base))
            return raise_overflow();
    }
    return make_int(result);
}

static Value int_floor_division(Operator operation, int64_t left, int64_t right) {
    if (right == 0)
        return raise_error("ZeroDivisionError", operation == MODULO
                                                    ? "integer modulo by zero"
                                                    : "integer division or modulo by zero");
    if (right == -1 && left == INT64_MIN)
        return operation == MODULO ? make_int(0) : raise_overflow();
    int64_t quotient = left / right, remainder = left - quotient * right;
    if (remainder != 0 && (remainder < 0) != (right < 0)) {
        remainder += right;
        quotient -= 1;
    }
    return make_int(operation == MODULO ? remainder : quotient);
}

static uint64_t magnitude_of(int64_t number) {
    return number < 0 ? -(uint64_t)number : (uint64_t)number;
}

static Value int_true_division(int64_t left, int64_t right) {
    if (right == 0)
        return raise_error("ZeroDivisionError", "division by zero");
    if (magnitude_of(left) <= EXACT_IN_DOUBLE && magnitude_of(right) <= EXACT_IN_DOUBLE)
        return make_float((double)left / right);
    /* Long division to 63 bits, with the last one set if anything remains, rounds just once. */
    uint64_t dividend = magnitude_of(left), divisor = magnitude_of(right);
    uint64_t quotient = dividend / divisor, remainder = dividend % divisor;
    double scale = (left < 0) != (right < 0) ? -1 : 1;
    for (; remainder && quotient >> 62 == 0; scale /= 2) {
        remainder *= 2;
        quotient = quotient * 2 + (remainder >= divisor);
        remainder %= divisor;
    }
    return make_float((quotient | (remainder != 0)) * scale);
}

static Value int_shift(Operator operation, int64_t left, int64_t count) {
    if (count < 0)
        return raise_error("ValueError", "negative shift count");
    if (operation == SHIFT_RIGHT || left == 0)
        return make_int(left >> (count > 63 ? 63 : count));
    if (count > 63 || (int64_t)((uint64_t)left << count) >> count != left)
        return raise_overflow();
    return make_int((uint64_t)left << count);
}

static Value int_arithmetic(Operator operation, int64_t left, int64_t right) {
    int64_t result;
    switch (operation) {
    case ADD:
        return __builtin_add_overflow(left, right, &result) ? raise_overflow() : make_int(result);
    case SUBTRACT:
        return __builtin_sub_overflow(left, right, &result) ? raise_overflow() : make_int(result);
    case MULTIPLY:
        return __builtin_mul_overflow(left, right, &result) ? raise_overflow() : make_int(result);
    case DIVIDE:
        return int_true_division(left, right);
    case FLOOR_DIVIDE:
    case MODULO:
        return int_floor_division(operation, left, right);
    case POWER:
        return int_power(left, right);
    case SHIFT_LEFT:
    case SHIFT_RIGHT:
        return int_shift(operation, left, right);
    case BIT_AND:
        return make_int(left & right);
    case BIT_OR:
        return make_int(left | right);
    case BIT_XOR:
        return make_int(left ^ right);
    }
    return RAISED;
}

/* Both are numbers, and integers if the operation works on bits. */
Value arithmetic(Operator operation, Value left, Value right) {
    if (kind_of(left) == KIND_FLOAT || kind_of(right) == KIND_FLOAT)
        return float_arithmetic(operation, float_of(left), float_of(right));
    if (!is_integer(left) || !is_integer(right))
        return raise_overflow();
    Value result = int_arithmetic(operation, int_of(left), int_of(right));
    if (operation >= BIT_AND && kind_of(left) == KIND_BOOL && kind_of(right) == KIND_BOOL)
        return make_bool(int_of(result));
    return result;
}

/* int() of a number. */
NATIVE Value number_truncate(Value number) {
    if (is_integer(number))
        return make_int(int_of(number));
    if (has_kind(number, KIND_HUGE_INT))
        return number;
    double real;
    TRY(expect_float(number, &real));
    if (isnan(real))
        return raise_error("ValueError", "cannot convert float NaN to integer");
    if (isinf(real))
        return raise_error("OverflowError", "cannot convert float infinity to integer");
    if (real < -0x1p63 || real >= 0x1p63)
        return raise_overflow();
    return make_int(real);
}

NATIVE Value number_to_float(Value number) {
    double real;
    TRY(expect_float(number, &real));
    return make_float(real);
}

NATIVE Value number_to_index(Value number) {
    int64_t integer;
    TRY(expect_int(number, &integer));
    return make_int(integer);
}
