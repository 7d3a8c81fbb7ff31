/* Iteration, and ranges. */
#include "runtime.h"

NATIVE Value range_new(Value start, Value stop, Value step) {
    Range *range = allocate(KIND_RANGE, sizeof(Range));
    TRY(expect_int(start, &range->start) && expect_int(stop, &range->stop) &&
        expect_int(step, &range->step));
    if (range->step == 0)
        return raise_error("ValueError", "range() arg 3 must not be zero");
    return value_of(range);
}

uint64_t range_length(const Range *range) {
    if (range->step > 0 && range->start < range->stop)
        return ((uint64_t)range->stop - range->start - 1) / range->step + 1;
    if (range->step < 0 && range->start > range->stop)
        return ((uint64_t)range->start - range->stop - 1) / -(uint64_t)range->step + 1;
    return 0;
}

NATIVE Value is_iterable(Value value) {
    switch (kind_of(value)) {
    case KIND_STRING:
    case KIND_BYTES:
    case KIND_LIST:
    case KIND_TUPLE:
    case KIND_DICT:
    case KIND_SET:
    case KIND_VIEW:
    case KIND_RANGE:
    case KIND_ITERATOR:
    case KIND_FRAME:
    case KIND_UNDEFINED:
        return TRUE;
    default:
        return FALSE;
    }
}

NATIVE Value iterate(Value iterable) {
    if (is_iterable(iterable) == FALSE)
        return raise_error("TypeError", "'%t' object is not iterable", iterable);
    if (has_kind(iterable, KIND_ITERATOR) || has_kind(iterable, KIND_FRAME))
        return iterable;
    Iterator *iterator = allocate(KIND_ITERATOR, sizeof(Iterator));
    if (has_kind(iterable, KIND_VIEW)) {
        iterator->part = ((View *)address_of(iterable))->part;
        iterable = ((View *)address_of(iterable))->dict;
    }
    if (has_kind(iterable, KIND_DICT)) {
        iterator->expected = as_dict(iterable)->length;
        iterator->position = as_dict(iterable)->live_start;
    }
    if (has_kind(iterable, KIND_RANGE))
        iterator->expected = range_length(address_of(iterable));
    if (has_kind(iterable, KIND_SET)) {
        iterator->expected = as_dict(iterable)->length;
        iterator->members = as_list(set_in_order(iterable));
    }
    iterator->source = iterable;
    return value_of(iterator);
}

static Value next_entry(Iterator *iterator) {
    Dict *dict = as_dict(iterator->source);
    if (dict->length != iterator->expected)
        return raise_error("RuntimeError", "%s changed size during iteration",
                           iterator->members ? "Set" : "dictionary");
    if (iterator->members) {
        List *members = iterator->members;
        return iterator->position < members->length ? members->items[iterator->position++] : STOP;
    }
    while (iterator->position < dict->used) {
        Entry entry = dict->entries[iterator->position++];
        if (entry.key == UNBOUND)
            continue;
        if (iterator->part == PART_ITEMS)
            return pair(entry.key, entry.value);
        return iterator->part == PART_KEYS ? entry.key : entry.value;
    }
    return STOP;
}

static Value next_in_string(Iterator *iterator) {
    String *string = as_string(iterator->source);
    uint32_t start = iterator->position, end = start;
    if (start == string->size)
        return STOP;
    uint32_t code_point = next_character(string, &end);
    iterator->position = end;
    return string->object.kind == KIND_BYTES ? make_int(code_point) : substring(string, start, end);
}

/* The next item, or STOP. A generator runs compiled code, during which garbage may be collected. */
NATIVE Value iterator_next(Value self) {
    if (has_kind(self, KIND_FRAME)) {
        Frame *frame = address_of(self);
        Value item = frame->code ? resume_frame(frame) : STOP;
        return item == RAISED || frame->code ? item : STOP;
    }
    if (!has_kind(self, KIND_ITERATOR))
        return raise_error("TypeError", "'%t' object is not an iterator", self);
    Iterator *iterator = address_of(self);
    switch (kind_of(iterator->source)) {
    case KIND_RANGE: {
        Range *range = address_of(iterator->source);
        if (iterator->position == iterator->expected)
            return STOP;
        return make_int(range->start + iterator->position++ * range->step);
    }
    case KIND_LIST:
    case KIND_TUPLE: {
        List *list = as_list(iterator->source);
        return iterator->position < list->length ? list->items[iterator->position++] : STOP;
    }
    case KIND_DICT:
    case KIND_SET:
        return next_entry(iterator);
    case KIND_STRING:
    case KIND_BYTES:
        return next_in_string(iterator);
    default:
        return STOP;
    }
}

NATIVE Value iterator_next_or(Value iterator, Value fallback) {
    Value item = iterator_next(iterator);
    return item == STOP ? fallback : item;
}

NATIVE Value length(Value value) {
    switch (kind_of(value)) {
    case KIND_STRING:
    case KIND_BYTES:
        return make_int(string_length(as_string(value)));
    case KIND_LIST:
    case KIND_TUPLE:
        return make_int(((List *)address_of(value))->length); /* known even while unread */
    case KIND_DICT:
    case KIND_SET:
        return make_int(as_dict(value)->length);
    case KIND_VIEW:
        return length(((View *)address_of(value))->dict);
    case KIND_RANGE: {
        uint64_t count = range_length(address_of(value));
        return count > INT64_MAX ? raise_overflow() : make_int(count);
    }
    case KIND_UNDEFINED:
        return make_int(0);
    default:
        return raise_error("TypeError", "object of type '%t' has no len()", value);
    }
}
