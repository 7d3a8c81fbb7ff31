/* The boundary between code and the playbook's state.
 *
 * What steps hand each other is JSON data that never changes. Containers marked `is_data` are
 * known to be that, so storing `ctx.seen + [item]` costs a new list and not a copy of every item.
 * Code that may change its inputs gets copies without the mark. */
#include "runtime.h"

#include <math.h>

static Value copy(Value value, bool as_data, int depth);

static Value copy_items(Value iterable, bool as_data, int depth) {
    TRY(iterable = list_of_items(iterable));
    List *items = as_list(iterable), *result = as_list(new_list(KIND_LIST, items->length));
    for (uint32_t i = 0; i < items->length; i++) {
        Value item = copy(items->items[i], as_data, depth + 1);
        TRY(item);
        append(result, item);
    }
    result->object.is_data = as_data;
    return value_of(result);
}

static Value copy_entries(Dict *dict, bool as_data, int depth) {
    Value result = new_dict(KIND_DICT, dict->length);
    for (uint32_t i = 0; i < dict->used; i++) {
        if (dict->entries[i].key == UNBOUND)
            continue;
        Value key = json_key(dict->entries[i].key);
        TRY(key);
        Value value = copy(dict->entries[i].value, as_data, depth + 1);
        TRY(value && dict_set(result, key, value));
    }
    as_dict(result)->object.is_data = as_data;
    return result;
}

static Value copy(Value value, bool as_data, int depth) {
    if (as_data && is_object(value) && ((Object *)address_of(value))->is_data)
        return value;
    if (depth > MAX_DEPTH)
        return raise_too_deep();
    switch (kind_of(value)) {
    case KIND_UNDEFINED:
        return NONE;
    case KIND_FLOAT:
        if (is_plain_float(value) && !isfinite(plain_float_of(value)))
            return raise_error("ValueError", "%r is not a number that JSON can hold", value);
        return value;
    case KIND_NONE:
    case KIND_BOOL:
    case KIND_INT:
    case KIND_HUGE_INT:
    case KIND_STRING:
        return value;
    case KIND_LIST: {
        Unread unread = ((List *)address_of(value))->unread;
        if (unread.document && unread.document->verbatim)
            return unread_container(unread, as_data);
        return copy_items(value, as_data, depth);
    }
    case KIND_DICT: {
        Unread unread = ((Dict *)address_of(value))->unread;
        if (unread.document && unread.document->verbatim)
            return unread_container(unread, as_data);
        return copy_entries(as_dict(value), as_data, depth);
    }
    case KIND_TUPLE:
    case KIND_RANGE:
    case KIND_VIEW:
    case KIND_ITERATOR:
    case KIND_FRAME:
        return copy_items(value, as_data, depth);
    default:
        return raise_error("TypeError", "Object of type %t is not JSON serializable", value);
    }
}

NATIVE Value to_data(Value value) {
    return copy(value, true, 0);
}

NATIVE Value changeable_copy(Value data) {
    return copy(data, false, 0);
}
