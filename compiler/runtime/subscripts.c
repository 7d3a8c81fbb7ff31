/* Indexes, keys and slices: Python's, which raise, and a template's, which give UNDEFINED. */
#include "runtime.h"

static bool is_indexable(Value value) {
    return is_list_or_tuple(value) || is_string_or_bytes(value) || has_kind(value, KIND_RANGE);
}

static const char *noun_for(Value sequence) {
    return is_string(sequence) ? "string" : type_name(sequence);
}

/* Sets `index` to where the key points, or to -1 if that is outside the sequence. */
static bool locate(Value sequence, Value key, int64_t *index) {
    if (!is_integer(key) && !has_kind(key, KIND_HUGE_INT)) {
        if (is_string(sequence))
            return raise_error("TypeError", "string indices must be integers, not '%t'", key);
        return raise_error("TypeError", "%t indices must be integers or slices, not %t", sequence,
                           key);
    }
    Value count = length(sequence);
    TRY(count && expect_int(key, index));
    if (*index < 0)
        *index += int_of(count);
    if (*index < 0 || *index >= int_of(count))
        *index = -1;
    return true;
}

static Value item_at(Value sequence, int64_t index) {
    if (is_list_or_tuple(sequence))
        return as_list(sequence)->items[index];
    if (has_kind(sequence, KIND_RANGE)) {
        Range *range = address_of(sequence);
        return make_int(range->start + (uint64_t)index * range->step);
    }
    String *string = as_string(sequence);
    uint32_t start = offset_of_character(string, index), end = start;
    uint32_t code_point = next_character(string, &end);
    return is_string(sequence) ? substring(string, start, end) : make_int(code_point);
}

NATIVE Value get_item(Value container, Value key) {
    if (is_list_or_tuple(container) && is_small_int(key)) {
        List *list = as_list(container);
        if ((uint64_t)small_int_of(key) < list->length)
            return list->items[small_int_of(key)];
    }
    if (has_kind(container, KIND_DICT)) {
        Value found = dict_get(container, key, STOP);
        return found == STOP ? raise_key_error(key) : found;
    }
    if (has_special(container, "__getitem__"))
        return call_special(container, "__getitem__", key);
    if (!is_indexable(container))
        return raise_error("TypeError", "'%t' object is not subscriptable", container);
    int64_t index;
    TRY(locate(container, key, &index));
    if (index < 0)
        return raise_error("IndexError", "%s index out of range", noun_for(container));
    return item_at(container, index);
}

/* The `groupby` filter makes pairs whose members also have names. */
static Value member_of_group(const List *group, const String *name) {
    if (string_is(name, "grouper"))
        return group->items[0];
    return string_is(name, "list") ? group->items[1] : UNDEFINED;
}

/* `value.key` and `value[key]` in a template. */
NATIVE Value lookup(Value container, Value key) {
    if (has_kind(container, KIND_DICT)) {
        Value found = dict_get(container, key, UNDEFINED);
        if (found)
            return found;
        pending_exception = NULL; /* the key cannot be hashed */
        return UNDEFINED;
    }
    if (is_string(key) && has_kind(container, KIND_TUPLE) && as_list(container)->length == 2)
        return member_of_group(as_list(container), as_string(key));
    if (is_string(key))
        return attribute_or_undefined(container, key);
    if (!is_indexable(container) || !is_integer(key))
        return UNDEFINED;
    int64_t index;
    TRY(locate(container, key, &index));
    return index < 0 ? UNDEFINED : item_at(container, index);
}

static bool locate_target(Value list, Value key, const char *action, int64_t *index) {
    if (!has_kind(list, KIND_LIST))
        return raise_error("TypeError", "'%t' object does not support item %s", list, action);
    TRY(locate(list, key, index));
    if (*index < 0)
        return raise_error("IndexError", "list assignment index out of range");
    return true;
}

NATIVE Value set_item(Value container, Value key, Value value) {
    if (has_kind(container, KIND_DICT))
        return dict_set(container, key, value);
    int64_t index;
    TRY(locate_target(container, key, "assignment", &index));
    as_list(container)->items[index] = value;
    return NONE;
}

NATIVE Value delete_item(Value container, Value key) {
    if (has_kind(container, KIND_DICT))
        return dict_pop(container, key, UNDEFINED);
    int64_t index;
    TRY(locate_target(container, key, "deletion", &index));
    return list_pop(container, make_int(index));
}

static bool slice_bound(Value bound, int64_t count, int64_t step, int64_t *index) {
    if (bound == NONE)
        return true;
    if (!is_integer(bound) && !has_kind(bound, KIND_HUGE_INT))
        return raise_error("TypeError",
                           "slice indices must be integers or None or have an __index__ method");
    TRY(expect_int(bound, index));
    int64_t lowest = step < 0 ? -1 : 0, highest = count + lowest;
    if (*index < 0)
        *index += count;
    *index = *index < lowest ? lowest : *index > highest ? highest : *index;
    return true;
}

/* The indexes that a slice selects, as a range. */
NATIVE Value slice_indexes(Value sequence, Value start, Value stop, Value step) {
    if (!is_indexable(sequence))
        return raise_error("TypeError", "'%t' object is not subscriptable", sequence);
    Value size = length(sequence);
    Range *range = allocate(KIND_RANGE, sizeof(Range));
    range->step = 1;
    TRY(size && (step == NONE || expect_int(step, &range->step)));
    if (range->step == 0)
        return raise_error("ValueError", "slice step cannot be zero");
    int64_t count = int_of(size);
    range->start = range->step > 0 ? 0 : count - 1;
    range->stop = range->step > 0 ? count : -1;
    TRY(slice_bound(start, count, range->step, &range->start) &&
        slice_bound(stop, count, range->step, &range->stop));
    return value_of(range);
}

static Value slice_string(String *string, const Range *indexes, uint32_t count) {
    if (indexes->step == 1 && count > 0) {
        uint32_t start = offset_of_character(string, indexes->start);
        Value slice = substring(string, start, offset_of_character(string, indexes->stop));
        as_string(slice)->length = count;
        return slice;
    }
    Buffer picked = {0};
    for (uint32_t i = 0; i < count; i++) {
        uint32_t start = offset_of_character(string, indexes->start + i * indexes->step);
        uint32_t end = start;
        next_character(string, &end);
        put_bytes(&picked, string->bytes + start, end - start);
    }
    return buffer_finish(&picked, string->object.kind);
}

static Value slice_range(const Range *range, const Range *indexes) {
    int64_t start, stop, step;
    if (__builtin_mul_overflow(indexes->start, range->step, &start) ||
        __builtin_add_overflow(start, range->start, &start) ||
        __builtin_mul_overflow(indexes->stop, range->step, &stop) ||
        __builtin_add_overflow(stop, range->start, &stop) ||
        __builtin_mul_overflow(indexes->step, range->step, &step))
        return raise_overflow();
    return range_new(make_int(start), make_int(stop), make_int(step));
}

NATIVE Value get_slice(Value sequence, Value start, Value stop, Value step) {
    if (sequence == UNDEFINED)
        return UNDEFINED;
    Range *indexes = address_of(slice_indexes(sequence, start, stop, step));
    TRY(indexes);
    if (has_kind(sequence, KIND_RANGE))
        return slice_range(address_of(sequence), indexes);
    uint32_t count = range_length(indexes);
    if (is_string_or_bytes(sequence))
        return slice_string(as_string(sequence), indexes, count);
    List *picked = as_list(new_list(kind_of(sequence), count));
    for (uint32_t i = 0; i < count; i++)
        append(picked, as_list(sequence)->items[indexes->start + i * indexes->step]);
    return value_of(picked);
}
