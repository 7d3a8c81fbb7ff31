/* Truth, identity, equality, order, membership and hashing. */
#include "runtime.h"

#include <math.h>

NATIVE bool truthy(Value value) {
    if (value < FIRST_ADDRESS)
        return value == TRUE;
    switch (kind_of(value)) {
    case KIND_INT:
        return int_of(value) != 0;
    case KIND_FLOAT:
        return float_of(value) != 0;
    case KIND_STRING:
    case KIND_BYTES:
        return as_string(value)->size != 0;
    case KIND_LIST:
    case KIND_TUPLE:
        return ((List *)address_of(value))->length != 0;
    case KIND_DICT:
    case KIND_SET:
        return ((Dict *)address_of(value))->length != 0;
    case KIND_VIEW:
        return ((Dict *)address_of(((View *)address_of(value))->dict))->length != 0;
    case KIND_RANGE:
        return range_length(address_of(value)) != 0;
    case KIND_INSTANCE:
        return !has_special(value, "__bool__") || call_special(value, "__bool__", UNBOUND) == TRUE;
    default:
        return true;
    }
}

static bool is_same_class(Value left, Value right) {
    return has_kind(left, KIND_CLASS) && has_kind(right, KIND_CLASS) &&
           strings_equal(((Class *)address_of(left))->name, ((Class *)address_of(right))->name);
}

NATIVE Value op_is(Value left, Value right) {
    return make_bool(left == right || is_same_class(left, right));
}

NATIVE Value identity(Value value) {
    return make_int(value);
}

typedef enum {
    LESS = 1,
    EQUAL = 2,
    GREATER = 4,
    UNORDERED = 8,
} Order;

#define ORDER_OF(a, b) ((a) < (b) ? LESS : (a) > (b) ? GREATER : (a) == (b) ? EQUAL : UNORDERED)

static Order order_of_bytes(const String *left, const String *right) {
    /* UTF-8 sorts as its code points do. */
    int difference =
        memcmp(left->bytes, right->bytes, left->size < right->size ? left->size : right->size);
    return difference ? ORDER_OF(difference, 0) : ORDER_OF(left->size, right->size);
}

/* Without rounding the integer to a double, which would make neighbouring ids equal. */
static Order order_of_int_and_float(int64_t integer, double real) {
    if (!(real >= -0x1p63 && real < 0x1p63))
        return ORDER_OF(0, real);
    int64_t whole = real;
    return integer != whole ? ORDER_OF(integer, whole) : ORDER_OF((double)whole, real);
}

static Order flipped(Order order) {
    return order == LESS ? GREATER : order == GREATER ? LESS : order;
}

static Order order_of_huge_int(Value huge, Value other) {
    String *digits = ((NumberText *)address_of(huge))->text;
    bool negative = digits->bytes[0] == '-';
    if (kind_of(other) == KIND_FLOAT)
        return ORDER_OF(float_of(huge), float_of(other));
    Order magnitude = GREATER;
    if (has_kind(other, KIND_HUGE_INT)) {
        String *others = ((NumberText *)address_of(other))->text;
        if (negative == (others->bytes[0] == '-'))
            magnitude = digits->size == others->size ? order_of_bytes(digits, others)
                                                     : ORDER_OF(digits->size, others->size);
    }
    return negative ? flipped(magnitude) : magnitude;
}

static Order order_of_numbers(Value left, Value right) {
    if (has_kind(left, KIND_HUGE_INT))
        return order_of_huge_int(left, right);
    if (has_kind(right, KIND_HUGE_INT))
        return flipped(order_of_huge_int(right, left));
    if (is_integer(left) && is_integer(right))
        return ORDER_OF(int_of(left), int_of(right));
    if (is_integer(left))
        return order_of_int_and_float(int_of(left), float_of(right));
    if (is_integer(right))
        return flipped(order_of_int_and_float(int_of(right), float_of(left)));
    double a = float_of(left), b = float_of(right);
    return ORDER_OF(a, b);
}

static Value equal(Value left, Value right, int depth);

/* Inside containers a value equals itself, even NaN. */
static Value same_or_equal(Value left, Value right, int depth) {
    return left == right ? TRUE : equal(left, right, depth + 1);
}

static Value lists_equal(List *left, List *right, int depth) {
    Value verdict = make_bool(left->length == right->length);
    for (uint32_t i = 0; verdict == TRUE && i < left->length; i++)
        verdict = same_or_equal(left->items[i], right->items[i], depth);
    return verdict;
}

static Value dicts_equal(Dict *left, Dict *right, int depth) {
    Value verdict = make_bool(left->length == right->length);
    for (uint32_t i = 0; verdict == TRUE && i < left->used; i++) {
        Entry *entry = &left->entries[i], *other;
        if (entry->key == UNBOUND)
            continue;
        TRY(dict_find(right, entry->key, &other));
        verdict = other ? same_or_equal(entry->value, other->value, depth) : FALSE;
    }
    return verdict;
}

static bool ranges_equal(const Range *left, const Range *right) {
    uint64_t count = range_length(left);
    return count == range_length(right) && (count == 0 || left->start == right->start) &&
           (count <= 1 || left->step == right->step);
}

static bool is_like_a_set(Value value) {
    return has_kind(value, KIND_SET) ||
           (has_kind(value, KIND_VIEW) && ((View *)address_of(value))->part != PART_VALUES);
}

static Value equal(Value left, Value right, int depth) {
    if (depth > MAX_DEPTH)
        return raise_too_deep();
    if (is_number(left) && is_number(right))
        return make_bool(order_of_numbers(left, right) == EQUAL);
    if (is_like_a_set(left) && is_like_a_set(right))
        return length(left) == length(right) ? set_is_subset(left, right) : FALSE;
    if (kind_of(left) != kind_of(right))
        return FALSE;
    switch (kind_of(left)) {
    case KIND_STRING:
    case KIND_BYTES:
        return make_bool(strings_equal(as_string(left), as_string(right)));
    case KIND_LIST:
    case KIND_TUPLE:
        return lists_equal(as_list(left), as_list(right), depth);
    case KIND_DICT:
        return dicts_equal(as_dict(left), as_dict(right), depth);
    case KIND_RANGE:
        return make_bool(ranges_equal(address_of(left), address_of(right)));
    default:
        return has_special(left, "__eq__") ? call_special(left, "__eq__", right)
                                           : op_is(left, right);
    }
}

NATIVE Value op_equal(Value left, Value right) {
    if (is_small_int(left & right))
        return make_bool(left == right);
    if (is_string(left) && is_string(right))
        return make_bool(strings_equal(as_string(left), as_string(right)));
    return equal(left, right, 0);
}

NATIVE Value op_not_equal(Value left, Value right) {
    Value verdict = op_equal(left, right);
    return verdict == RAISED ? RAISED : make_bool(verdict == FALSE);
}

static Value is_ordered(Value left, Value right, int wanted, int depth);

static Value are_lists_ordered(List *left, List *right, int wanted, int depth) {
    for (uint32_t i = 0; i < left->length && i < right->length; i++) {
        Value same = same_or_equal(left->items[i], right->items[i], depth);
        TRY(same);
        if (same == FALSE)
            return is_ordered(left->items[i], right->items[i], wanted, depth + 1);
    }
    return make_bool(ORDER_OF(left->length, right->length) & wanted);
}

/* `wanted` is the set of Orders for which the comparison holds. */
static Value is_ordered(Value left, Value right, int wanted, int depth) {
    if (is_number(left) && is_number(right))
        return make_bool(order_of_numbers(left, right) & wanted);
    if (kind_of(left) == kind_of(right) && is_string_or_bytes(left))
        return make_bool(order_of_bytes(as_string(left), as_string(right)) & wanted);
    if (kind_of(left) == kind_of(right) && is_list_or_tuple(left))
        return are_lists_ordered(as_list(left), as_list(right), wanted, depth);
    if (is_like_a_set(left) && is_like_a_set(right)) {
        if (!(order_of_numbers(length(left), length(right)) & wanted))
            return FALSE;
        return wanted & LESS ? set_is_subset(left, right) : set_is_subset(right, left);
    }
    if (has_special(left, "__compare__")) {
        /* Its answer is negative, zero or positive, or UNDEFINED if the two have no order. */
        Value sign = call_special(left, "__compare__", right);
        TRY(sign);
        if (sign != UNDEFINED)
            return make_bool(ORDER_OF(int_of(sign), 0) & wanted);
    }
    if (left == UNDEFINED || right == UNDEFINED)
        return raise_undefined();
    return raise_error("TypeError", "'%s%s' not supported between instances of '%t' and '%t'",
                       wanted & LESS ? "<" : ">", wanted & EQUAL ? "=" : "", left, right);
}

ALWAYS_INLINE Value compare(Value left, Value right, int wanted) {
    if (is_small_int(left & right))
        return make_bool(ORDER_OF(small_int_of(left), small_int_of(right)) & wanted);
    if (are_plain_numbers(left, right))
        return make_bool(ORDER_OF(plain_number_of(left), plain_number_of(right)) & wanted);
    return is_ordered(left, right, wanted, 0);
}

NATIVE Value op_less(Value left, Value right) {
    return compare(left, right, LESS);
}

NATIVE Value op_less_or_equal(Value left, Value right) {
    return compare(left, right, LESS | EQUAL);
}

NATIVE Value op_greater(Value left, Value right) {
    return compare(left, right, GREATER);
}

NATIVE Value op_greater_or_equal(Value left, Value right) {
    return compare(left, right, GREATER | EQUAL);
}

static bool range_holds(const Range *range, int64_t number) {
    bool rising = range->step > 0;
    if (rising ? number < range->start || number >= range->stop
               : number > range->start || number <= range->stop)
        return false;
    uint64_t distance = (uint64_t)number - range->start;
    return rising ? distance % range->step == 0 : -distance % -(uint64_t)range->step == 0;
}

static Value search(Value item, Value iterable) {
    Value iterator = iterate(iterable);
    if (!iterator)
        return raise_error("TypeError", "argument of type '%t' is not iterable", iterable);
    Value verdict = FALSE, member;
    pause_collector();
    while (verdict == FALSE && (member = iterator_next(iterator)) != STOP)
        verdict = member ? same_or_equal(member, item, 0) : RAISED;
    resume_collector();
    return verdict;
}

NATIVE Value op_in(Value item, Value container) {
    if (has_kind(container, KIND_VIEW) && ((View *)address_of(container))->part == PART_KEYS)
        container = ((View *)address_of(container))->dict;
    if (has_kind(container, KIND_DICT) || has_kind(container, KIND_SET)) {
        Entry *entry;
        TRY(dict_find(as_dict(container), item, &entry));
        return make_bool(entry != NULL);
    }
    if (has_kind(container, KIND_RANGE) && is_integer(item))
        return make_bool(range_holds(address_of(container), int_of(item)));
    if (is_string(container) && !is_string(item))
        return raise_error("TypeError", "'in <string>' requires string as left operand, not %t",
                           item);
    if (is_string(container) || (has_kind(container, KIND_BYTES) && !is_integer(item))) {
        TRY(expect_like(container, item));
        String *string = as_string(container);
        return make_bool(find_bytes(string, as_string(item), 0, string->size) >= 0);
    }
    return search(item, container);
}

static uint32_t hash_bits(uint64_t bits) {
    return (bits ^ bits >> 32) * 0x9e3779b97f4a7c15 >> 32;
}

static uint32_t hash_string(String *string) {
    if (!string->hash) {
        uint32_t hash = 2166136261; /* FNV-1a */
        for (uint32_t i = 0; i < string->size; i++)
            hash = (hash ^ (uint8_t)string->bytes[i]) * 16777619;
        string->hash = hash ^ hash >> 15;
    }
    return string->hash;
}

/* Equal values hash alike: 1, 1.0 and True are one key. */
static bool hash_nested(Value value, uint32_t *hash, int depth) {
    switch (kind_of(value)) {
    case KIND_STRING:
    case KIND_BYTES:
        *hash = hash_string(as_string(value));
        return true;
    case KIND_INT:
    case KIND_BOOL:
        *hash = hash_bits(int_of(value));
        return true;
    case KIND_FLOAT:
    case KIND_HUGE_INT: {
        double real = float_of(value);
        bool is_whole = real == floor(real) && real >= -0x1p63 && real < 0x1p63;
        *hash = hash_bits(is_whole ? (uint64_t)(int64_t)real : make_float(real));
        return true;
    }
    case KIND_TUPLE: {
        if (depth > MAX_DEPTH)
            return raise_too_deep();
        List *tuple = as_list(value);
        uint64_t combined = tuple->length;
        for (uint32_t i = 0; i < tuple->length; i++) {
            TRY(hash_nested(tuple->items[i], hash, depth + 1));
            combined = combined * 1000003 + *hash;
        }
        *hash = hash_bits(combined);
        return true;
    }
    case KIND_CLASS:
        *hash = hash_string(((Class *)address_of(value))->name);
        return true;
    case KIND_RANGE:
        *hash = hash_bits(range_length(address_of(value)));
        return true;
    case KIND_LIST:
    case KIND_DICT:
    case KIND_SET:
    case KIND_VIEW:
        return raise_error("TypeError", "unhashable type: '%t'", value);
    default:
        if (has_special(value, "__hash__")) {
            TRY(value = call_special(value, "__hash__", UNBOUND));
            return hash_nested(value, hash, depth + 1);
        }
        *hash = hash_bits(value);
        return true;
    }
}

bool hash_value(Value value, uint32_t *hash) {
    return hash_nested(value, hash, 0);
}
