/* Lists and tuples. */
#include "runtime.h"

#define LARGEST_INLINE 16

Value new_list(Kind kind, uint64_t capacity) {
    bool is_inline = capacity <= LARGEST_INLINE;
    /* The items may follow the struct, at the next multiple of 8. */
    size_t head = (sizeof(List) + 7) & ~(size_t)7;
    List *list = allocate_raw(kind, head + (is_inline ? capacity * sizeof(Value) : 0));
    list->length = 0;
    list->storage = is_inline ? NULL : new_blob(capacity * sizeof(Value));
    list->items = (Value *)(is_inline ? (char *)list + head : list->storage->bytes);
    list->capacity = capacity;
    list->unread.document = NULL;
    return value_of(list);
}

Value sequence_from(Kind kind, const Value *items, uint32_t count) {
    List *list = address_of(new_list(kind, count));
    for (uint32_t i = 0; i < count; i++)
        append(list, items[i]);
    return value_of(list);
}

Value pair(Value first, Value second) {
    return sequence_from(KIND_TUPLE, (Value[]){first, second}, 2);
}

__attribute__((noinline)) static void enlarge(List *list) {
    uint64_t capacity = (uint64_t)list->length + list->length / 2 + 6;
    list->storage = new_blob(capacity * sizeof(Value));
    if (list->length)
        memcpy(list->storage->bytes, list->items, list->length * sizeof(Value));
    list->items = (Value *)list->storage->bytes;
    list->capacity = capacity;
}

void append(List *list, Value item) {
    if (list->length == list->capacity)
        enlarge(list);
    list->items[list->length++] = item;
}

NATIVE Value list_of(Value count) {
    return sequence_from(KIND_LIST, arguments, small_int_of(count));
}

NATIVE Value tuple_of(Value count) {
    return sequence_from(KIND_TUPLE, arguments, small_int_of(count));
}

NATIVE Value list_append(Value list, Value item) {
    append(as_list(list), item);
    return NONE;
}

NATIVE Value list_extend(Value self, Value iterable) {
    List *list = as_list(self);
    if (is_list_or_tuple(iterable)) {
        List *more = as_list(iterable);
        for (uint32_t i = 0, count = more->length; i < count; i++)
            append(list, more->items[i]);
        return NONE;
    }
    Value iterator = iterate(iterable), item;
    TRY(iterator);
    pause_collector();
    while ((item = iterator_next(iterator)) && item != STOP)
        append(list, item);
    resume_collector();
    return item ? NONE : RAISED;
}

Value list_of_items(Value iterable) {
    if (is_list_or_tuple(iterable))
        return iterable;
    Value list = new_list(KIND_LIST, 0);
    TRY(list_extend(list, iterable));
    return list;
}

NATIVE Value tuple_from(Value iterable) {
    Value tuple = new_list(KIND_TUPLE, 0);
    TRY(list_extend(tuple, iterable));
    return tuple;
}

NATIVE Value list_insert(Value self, Value position, Value item) {
    List *list = as_list(self);
    int64_t index, count = list->length;
    TRY(expect_int(position, &index));
    if (index < 0)
        index = index < -count ? 0 : index + count;
    if (index > count)
        index = count;
    append(list, item);
    memmove(list->items + index + 1, list->items + index, (count - index) * sizeof(Value));
    list->items[index] = item;
    return NONE;
}

NATIVE Value list_pop(Value self, Value position) {
    List *list = as_list(self);
    int64_t index;
    TRY(expect_int(position, &index));
    if (list->length == 0)
        return raise_error("IndexError", "pop from empty list");
    if (index < 0)
        index += list->length;
    if (index < 0 || index >= list->length)
        return raise_error("IndexError", "pop index out of range");
    Value item = list->items[index];
    list->length--;
    if (index == 0) { /* so that a list makes a good queue */
        list->items++;
        list->capacity--;
    } else if (index < list->length) {
        memmove(list->items + index, list->items + index + 1,
                (list->length - index) * sizeof(Value));
    }
    return item;
}

/* Replaces `count` items from `start`, all of which exist, with those of another list. */
NATIVE Value list_splice(Value self, Value start, Value count, Value replacement) {
    List *list = as_list(self), *new = as_list(replacement);
    int64_t first = small_int_of(start), end = first + small_int_of(count);
    uint32_t kept = list->length - end, length = first + new->length + kept;
    while (list->length < length)
        append(list, NONE);
    if (first + new->length != end)
        memmove(list->items + first + new->length, list->items + end, kept * sizeof(Value));
    for (uint32_t i = 0; i < new->length; i++)
        list->items[first + i] = new->items[i];
    list->length = length;
    return NONE;
}

NATIVE Value list_reverse(Value self) {
    List *list = as_list(self);
    for (uint32_t i = 0; i < list->length / 2; i++) {
        Value *first = &list->items[i], *last = &list->items[list->length - 1 - i];
        Value moved = *first;
        *first = *last;
        *last = moved;
    }
    return NONE;
}

/* `a, b = iterable`, or with `at_least` True, `a, b, *rest = iterable`. */
NATIVE Value unpack(Value iterable, Value count, Value at_least) {
    if (!is_list_or_tuple(iterable) && !iterate(iterable))
        return raise_error("TypeError", "cannot unpack non-iterable %t object", iterable);
    TRY(iterable = list_of_items(iterable));
    int wanted = small_int_of(count), found = as_list(iterable)->length;
    if (found < wanted)
        return raise_error("ValueError", "not enough values to unpack (expected %s%d, got %d)",
                           at_least == TRUE ? "at least " : "", wanted, found);
    if (found > wanted && at_least == FALSE)
        return raise_error("ValueError", "too many values to unpack (expected %d)", wanted);
    return iterable;
}
