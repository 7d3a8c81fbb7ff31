/* A stable merge sort. Compiled code works out the keys beforehand. */
#include "runtime.h"

static bool merge_sort(Entry *entries, Entry *scratch, uint32_t count, bool descending) {
    if (count < 2)
        return true;
    uint32_t half = count / 2;
    TRY(merge_sort(entries, scratch, half, descending));
    TRY(merge_sort(entries + half, scratch, count - half, descending));
    memcpy(scratch, entries, half * sizeof(Entry));
    uint32_t left = 0, right = half, out = 0;
    while (left < half) {
        Value right_first = FALSE;
        if (right < count) {
            Value a = scratch[left].key, b = entries[right].key;
            TRY(right_first = descending ? op_less(a, b) : op_less(b, a));
        }
        entries[out++] = right_first == TRUE ? entries[right++] : scratch[left++];
    }
    return true;
}

NATIVE Value list_sort(Value self, Value keys, Value descending) {
    List *list = as_list(self);
    uint32_t count = list->length;
    if (as_list(keys)->length != count)
        return raise_error("ValueError", "list modified during sort");
    Entry *entries = (Entry *)new_blob(((uint64_t)count + count / 2) * sizeof(Entry))->bytes;
    for (uint32_t i = 0; i < count; i++)
        entries[i] = (Entry){as_list(keys)->items[i], list->items[i]};
    TRY(merge_sort(entries, entries + count, count, truthy(descending)));
    for (uint32_t i = 0; i < count; i++)
        list->items[i] = entries[i].value;
    return NONE;
}
