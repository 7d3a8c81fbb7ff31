/* Dicts, which keep the order of insertion. Sets share this storage.
 *
 * Most dicts are small JSON objects, where comparing a few keys is quicker than hashing one, so
 * only larger dicts get an index. */
#include "runtime.h"

#define LARGEST_UNINDEXED 8

static uint32_t index_size(uint32_t capacity) {
    return 1u << (32 - __builtin_clz(capacity + capacity / 2));
}

/* Gives the dict empty storage. */
void provide_entries(Dict *dict, uint32_t capacity) {
    uint64_t index_bytes =
        capacity > LARGEST_UNINDEXED ? (uint64_t)index_size(capacity) * sizeof(uint32_t) : 0;
    dict->storage = new_blob((uint64_t)capacity * sizeof(Entry) + index_bytes);
    dict->entries = (Entry *)dict->storage->bytes;
    dict->index = index_bytes ? memset(dict->entries + capacity, 0, index_bytes) : NULL;
    dict->capacity = capacity;
    dict->length = dict->used = dict->live_start = dict->live_end = 0;
}

Value new_dict(Kind kind, uint32_t capacity) {
    Dict *dict = allocate(kind, sizeof(Dict));
    if (capacity)
        provide_entries(dict, capacity);
    return value_of(dict);
}

ALWAYS_INLINE bool is_same_string(Value stored, const String *key) {
    return has_kind(stored, KIND_STRING) && as_string(stored)->size == key->size &&
           strings_equal(as_string(stored), key);
}

/* The commonest search of all. The compiler stores each constant once, so identity often decides.
 */
static Entry *find_string_unindexed(const Dict *dict, Value key) {
    Entry *end = dict->entries + dict->used;
    for (Entry *entry = dict->entries; entry != end; entry++) {
        if (entry->key == key)
            return entry;
    }
    for (Entry *entry = dict->entries; entry != end; entry++) {
        if (is_same_string(entry->key, as_string(key)))
            return entry;
    }
    return NULL;
}

/* Sets `found` to the key's entry, or NULL. Fails if the key cannot be hashed. */
bool dict_find(Dict *dict, Value key, Entry **found) {
    if (!dict->index && is_string(key)) {
        *found = find_string_unindexed(dict, key);
        return true;
    }
    uint32_t hash, mask = dict->index ? index_size(dict->capacity) - 1 : 0;
    TRY(hash_value(key, &hash));
    for (uint32_t probe = 0;; probe++) {
        uint32_t number = dict->index ? dict->index[(hash + probe) & mask] : probe + 1;
        if (number == 0 || number > dict->used) {
            *found = NULL;
            return true;
        }
        *found = &dict->entries[number - 1];
        Value stored = (*found)->key;
        Value same = stored == key ? TRUE : stored == UNBOUND ? FALSE : op_equal(stored, key);
        if (same != FALSE)
            return same == TRUE;
    }
}

static bool add_entry(Dict *dict, Entry entry) {
    if (dict->index) {
        uint32_t slot, mask = index_size(dict->capacity) - 1;
        TRY(hash_value(entry.key, &slot));
        while (dict->index[slot & mask])
            slot++;
        dict->index[slot & mask] = dict->used + 1;
    }
    dict->entries[dict->used++] = entry;
    dict->live_end = dict->used;
    dict->length++;
    return true;
}

/* Also drops the entries that were deleted. */
static bool enlarge(Dict *dict) {
    Entry *old = dict->entries;
    uint32_t used = dict->used;
    provide_entries(dict, dict->length < LARGEST_UNINDEXED ? LARGEST_UNINDEXED : 2 * dict->length);
    for (uint32_t i = 0; i < used; i++) {
        if (old[i].key != UNBOUND)
            TRY(add_entry(dict, old[i]));
    }
    return true;
}

/* The key is known not to be there. */
Value dict_add(Dict *dict, Value key, Value value) {
    if (dict->used == dict->capacity)
        TRY(enlarge(dict));
    TRY(add_entry(dict, (Entry){key, value}));
    return NONE;
}

NATIVE Value dict_set(Value self, Value key, Value value) {
    Dict *dict = as_dict(self);
    Entry *entry;
    TRY(dict_find(dict, key, &entry));
    if (!entry)
        return dict_add(dict, key, value);
    entry->value = value;
    return NONE;
}

/* From keys and values in turn. */
NATIVE Value dict_of(Value count) {
    uint32_t pairs = small_int_of(count) / 2;
    /* Hashing a key can call compiled code, which would overwrite `arguments`. */
    List *given = as_list(sequence_from(KIND_TUPLE, arguments, 2 * pairs));
    Value dict = new_dict(KIND_DICT, pairs);
    for (uint32_t i = 0; i < pairs; i++)
        TRY(dict_set(dict, given->items[2 * i], given->items[2 * i + 1]));
    return dict;
}

NATIVE Value dict_get(Value dict, Value key, Value fallback) {
    if (((Dict *)address_of(dict))->unread.document && is_string(key)) {
        Value seen = glance_at_dict(address_of(dict), as_string(key));
        if (seen)
            return seen == UNDEFINED ? fallback : seen;
    }
    Entry *entry;
    TRY(dict_find(as_dict(dict), key, &entry));
    return entry ? entry->value : fallback;
}

Value field(Value dict, const char *name) {
    return dict_get(dict, text(name), UNBOUND);
}

/* With UNDEFINED as the fallback, a missing key raises. */
NATIVE Value dict_pop(Value self, Value key, Value fallback) {
    Dict *dict = as_dict(self);
    Entry *entry;
    TRY(dict_find(dict, key, &entry));
    if (!entry)
        return fallback == UNDEFINED ? raise_key_error(key) : fallback;
    Value value = entry->value;
    *entry = (Entry){UNBOUND, UNBOUND};
    dict->length--;
    while (dict->live_start < dict->used && dict->entries[dict->live_start].key == UNBOUND)
        dict->live_start++;
    return value;
}

NATIVE Value dict_last_key(Value self) {
    Dict *dict = as_dict(self);
    for (uint32_t i = dict->live_end; i-- > 0;) {
        dict->live_end = i + 1;
        if (dict->entries[i].key != UNBOUND)
            return dict->entries[i].key;
    }
    return raise_key_error(text("popitem(): dictionary is empty"));
}

NATIVE Value dict_clear(Value self) {
    Dict *dict = address_of(self);
    *dict = (Dict){.object = dict->object};
    return NONE;
}

static Value update_from_pairs(Value self, Value iterable) {
    TRY(iterable = list_of_items(iterable));
    List *pairs = as_list(iterable);
    for (uint32_t i = 0; i < pairs->length; i++) {
        Value element = list_of_items(pairs->items[i]);
        TRY(element);
        List *parts = as_list(element);
        if (parts->length != 2)
            return raise_error(
                "ValueError", "dictionary update sequence element #%d has length %d; 2 is required",
                i, parts->length);
        TRY(dict_set(self, parts->items[0], parts->items[1]));
    }
    return NONE;
}

/* Adds a set to a set, or a dict or an iterable of pairs to a dict. */
NATIVE Value dict_update(Value self, Value other) {
    if (kind_of(other) != kind_of(self))
        return update_from_pairs(self, other);
    Dict *source = as_dict(other);
    for (uint32_t i = 0; i < source->used; i++) {
        if (source->entries[i].key != UNBOUND)
            TRY(dict_set(self, source->entries[i].key, source->entries[i].value));
    }
    return NONE;
}

/* `{**other}` and `f(**other)`; a call may not repeat a keyword. */
NATIVE Value dict_merge(Value self, Value other, Value is_call) {
    if (!has_kind(other, KIND_DICT))
        return raise_error("TypeError", "'%t' object is not a mapping", other);
    uint32_t expected = as_dict(self)->length + as_dict(other)->length;
    TRY(dict_update(self, other));
    if (is_call == TRUE && as_dict(self)->length != expected)
        return raise_error("TypeError", "got multiple values for a keyword argument");
    return NONE;
}

NATIVE Value dict_copy(Value self) {
    Value copy = new_dict(kind_of(self), as_dict(self)->length);
    TRY(dict_update(copy, self));
    return copy;
}

static Value new_view(Value dict, DictPart part) {
    View *view = allocate_raw(KIND_VIEW, sizeof(View));
    view->dict = dict;
    view->part = part;
    return value_of(view);
}

NATIVE Value dict_keys(Value dict) {
    return new_view(dict, PART_KEYS);
}

NATIVE Value dict_values(Value dict) {
    return new_view(dict, PART_VALUES);
}

NATIVE Value dict_items(Value dict) {
    return new_view(dict, PART_ITEMS);
}
