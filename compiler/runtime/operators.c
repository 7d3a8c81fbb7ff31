/* Python's arithmetic operators, on any values. Each tries small integers and floats first. */
#include "runtime.h"

static const struct {
    const char *symbol, *method, *reflected;
} spellings[] = {
    [ADD] = {"+", "__add__", "__radd__"},
    [SUBTRACT] = {"-", "__sub__", "__rsub__"},
    [MULTIPLY] = {"*", "__mul__", "__rmul__"},
    [DIVIDE] = {"/", "__truediv__", ""},
    [FLOOR_DIVIDE] = {"//", "__floordiv__", ""},
    [MODULO] = {"%", "__mod__", ""},
    [POWER] = {"** or pow()", "", ""},
    [SHIFT_LEFT] = {"<<", "", ""},
    [SHIFT_RIGHT] = {">>", "", ""},
    [BIT_AND] = {"&", "", ""},
    [BIT_OR] = {"|", "", ""},
    [BIT_XOR] = {"^", "", ""},
};

static bool is_sequence(Value value) {
    return is_string_or_bytes(value) || is_list_or_tuple(value);
}

static Value join_sequences(Value left, Value right) {
    if (kind_of(left) != kind_of(right))
        return raise_error("TypeError", "can only concatenate %t (not \"%t\") to %t", left, right,
                           left);
    if (is_string_or_bytes(left))
        return concatenate(as_string(left), as_string(right));
    Value joined = new_list(kind_of(left), as_list(left)->length + as_list(right)->length);
    list_extend(joined, left);
    list_extend(joined, right);
    return joined;
}

static Value repeat(Value sequence, Value count) {
    int64_t times;
    if (kind_of(count) != KIND_HUGE_INT && !is_integer(count))
        return raise_error("TypeError", "can't multiply sequence by non-int of type '%t'", count);
    TRY(expect_int(count, &times));
    if (times < 0 || !truthy(sequence))
        times = 0;
    if (times > UINT32_MAX)
        trap(TRAP_OUT_OF_MEMORY);
    if (is_list_or_tuple(sequence)) {
        Value repeated = new_list(kind_of(sequence), times * as_list(sequence)->length);
        while (times--)
            list_extend(repeated, sequence);
        return repeated;
    }
    String *string = as_string(sequence);
    Buffer repeated = {0};
    char *out = buffer_extend(&repeated, times * string->size);
    uint32_t size = times * string->size;
    memcpy(out, string->bytes, times ? string->size : 0);
    for (uint32_t done = string->size; done < size; done *= 2)
        memcpy(out + done, out, done < size - done ? done : size - done);
    return buffer_finish(&repeated, kind_of(sequence));
}

static bool are_sets(Value left, Value right) {
    return (has_kind(left, KIND_SET) && has_kind(right, KIND_SET)) || has_kind(left, KIND_VIEW) ||
           has_kind(right, KIND_VIEW);
}

__attribute__((noinline)) static Value operate(Operator operation, Value left, Value right) {
    bool has_float = kind_of(left) == KIND_FLOAT || kind_of(right) == KIND_FLOAT;
    if (is_number(left) && is_number(right) && !(has_float && operation >= SHIFT_LEFT))
        return arithmetic(operation, left, right);
    if (left == UNDEFINED || right == UNDEFINED)
        return raise_undefined();
    if (operation == ADD && is_sequence(left))
        return join_sequences(left, right);
    if (operation == MULTIPLY && (is_sequence(left) || is_sequence(right)))
        return is_sequence(left) ? repeat(left, right) : repeat(right, left);
    if (operation == BIT_OR && has_kind(left, KIND_DICT) && has_kind(right, KIND_DICT)) {
        Value merged = dict_copy(left);
        TRY(dict_update(merged, right));
        return merged;
    }
    if ((operation == SUBTRACT || operation >= BIT_AND) && are_sets(left, right))
        return set_operation(operation, left, right);
    /* A special method answers UNDEFINED where Python's would answer NotImplemented. */
    Value result = UNDEFINED;
    if (has_special(left, spellings[operation].method))
        result = call_special(left, spellings[operation].method, right);
    if (result == UNDEFINED && has_special(right, spellings[operation].reflected))
        result = call_special(right, spellings[operation].reflected, left);
    if (result != UNDEFINED)
        return result;
    return raise_error("TypeError", "unsupported operand type(s) for %s: '%t' and '%t'",
                       spellings[operation].symbol, left, right);
}

ALWAYS_INLINE bool both_small(Value left, Value right) {
    return is_small_int(left & right);
}

NATIVE Value op_add(Value left, Value right) {
    if (both_small(left, right))
        return make_int(small_int_of(left) + small_int_of(right));
    if (are_plain_numbers(left, right))
        return make_float(plain_number_of(left) + plain_number_of(right));
    if (is_string(left) && is_string(right))
        return concatenate(as_string(left), as_string(right));
    return operate(ADD, left, right);
}

NATIVE Value op_subtract(Value left, Value right) {
    if (both_small(left, right))
        return make_int(small_int_of(left) - small_int_of(right));
    if (are_plain_numbers(left, right))
        return make_float(plain_number_of(left) - plain_number_of(right));
    return operate(SUBTRACT, left, right);
}

NATIVE Value op_multiply(Value left, Value right) {
    int64_t a = small_int_of(left), b = small_int_of(right);
    if (both_small(left, right) && a == (int32_t)a && b == (int32_t)b)
        return make_int(a * b);
    if (are_plain_numbers(left, right) && !both_small(left, right))
        return make_float(plain_number_of(left) * plain_number_of(right));
    return operate(MULTIPLY, left, right);
}

NATIVE Value op_divide(Value left, Value right) {
    if (are_plain_numbers(left, right) && plain_number_of(right) != 0)
        return make_float(plain_number_of(left) / plain_number_of(right));
    return operate(DIVIDE, left, right);
}

NATIVE Value op_floor_divide(Value left, Value right) {
    if (both_small(left, right) && small_int_of(left) >= 0 && small_int_of(right) > 0)
        return make_int(small_int_of(left) / small_int_of(right));
    return operate(FLOOR_DIVIDE, left, right);
}

/* The compiler sends `text % values` to the library instead. */
NATIVE Value op_modulo(Value left, Value right) {
    if (both_small(left, right) && small_int_of(left) >= 0 && small_int_of(right) > 0)
        return make_int(small_int_of(left) % small_int_of(right));
    return operate(MODULO, left, right);
}

NATIVE Value op_power(Value left, Value right) {
    return operate(POWER, left, right);
}

NATIVE Value op_shift_left(Value left, Value right) {
    return operate(SHIFT_LEFT, left, right);
}

NATIVE Value op_shift_right(Value left, Value right) {
    if (both_small(left, right) && small_int_of(right) >= 0 && small_int_of(right) < 64)
        return make_int(small_int_of(left) >> small_int_of(right));
    return operate(SHIFT_RIGHT, left, right);
}

NATIVE Value op_bit_and(Value left, Value right) {
    return both_small(left, right) ? left & right : operate(BIT_AND, left, right);
}

NATIVE Value op_bit_or(Value left, Value right) {
    return both_small(left, right) ? left | right : operate(BIT_OR, left, right);
}

NATIVE Value op_bit_xor(Value left, Value right) {
    return both_small(left, right) ? (left ^ right) | INT_TAG : operate(BIT_XOR, left, right);
}

NATIVE Value op_add_in_place(Value left, Value right) {
    if (!has_kind(left, KIND_LIST))
        return op_add(left, right);
    TRY(list_extend(left, right));
    return left;
}

NATIVE Value op_bit_or_in_place(Value left, Value right) {
    if (!has_kind(left, KIND_DICT) && !(has_kind(left, KIND_SET) && has_kind(right, KIND_SET)))
        return op_bit_or(left, right);
    TRY(dict_update(left, right));
    return left;
}

NATIVE Value op_subtract_in_place(Value left, Value right) {
    if (!has_kind(left, KIND_SET) || !has_kind(right, KIND_SET))
        return op_subtract(left, right);
    TRY(right = list_of_items(right));
    for (uint32_t i = 0; i < as_list(right)->length; i++)
        TRY(dict_pop(left, as_list(right)->items[i], NONE));
    return left;
}

/* For the other augmented assignments: a mutable target takes the result's contents. */
NATIVE Value op_store_in_place(Value target, Value result) {
    if (has_kind(target, KIND_LIST) && has_kind(result, KIND_LIST)) {
        as_list(target)->length = 0;
        list_extend(target, result);
        return target;
    }
    if (has_kind(target, KIND_SET) && has_kind(result, KIND_SET)) {
        Dict *set = as_dict(target);
        *set = (Dict){.object = set->object};
        TRY(dict_update(target, result));
        return target;
    }
    return result;
}

static Value bad_operand(const char *symbol, Value operand) {
    if (operand == UNDEFINED)
        return raise_undefined();
    return raise_error("TypeError", "bad operand type for unary %s: '%t'", symbol, operand);
}

NATIVE Value op_negate(Value operand) {
    if (kind_of(operand) == KIND_FLOAT)
        return make_float(-float_of(operand));
    if (has_special(operand, "__neg__"))
        return call_special(operand, "__neg__", UNBOUND);
    return is_number(operand) ? op_subtract(make_int(0), operand) : bad_operand("-", operand);
}

NATIVE Value op_positive(Value operand) {
    if (is_integer(operand))
        return make_int(int_of(operand));
    return is_number(operand) ? operand : bad_operand("+", operand);
}

NATIVE Value op_invert(Value operand) {
    if (kind_of(operand) == KIND_FLOAT || !is_number(operand))
        return bad_operand("~", operand);
    return op_subtract(make_int(-1), operand);
}

NATIVE Value op_not(Value operand) {
    return make_bool(!truthy(operand));
}

NATIVE Value to_bool(Value operand) {
    return make_bool(truthy(operand));
}
