/* The methods of str and bytes that walk every byte. The library builds the others on these. */
#include "runtime.h"

/* The part of a string that a method's `start` and `end` select, as byte offsets. */
typedef struct {
    uint32_t start, end;
    uint32_t characters_before;
    bool is_void; /* start lies past end, so not even the empty string is found */
} Window;

static bool bound_of(Value bound, int64_t fallback, int64_t length, int64_t *index) {
    *index = fallback;
    if (bound != NONE)
        TRY(expect_int(bound, index));
    if (*index < 0)
        *index = *index < -length ? 0 : *index + length;
    return true;
}

static bool window_of(String *string, Value start, Value end, Window *window) {
    *window = (Window){0, string->size, 0, false};
    if (start == NONE && end == NONE)
        return true;
    int64_t length = string_length(string), first, last;
    TRY(bound_of(start, 0, length, &first) && bound_of(end, length, length, &last));
    if (last > length)
        last = length;
    window->is_void = first > last;
    if (!window->is_void) {
        window->characters_before = first;
        window->start = offset_of_character(string, first);
        window->end = offset_of_character(string, last);
    }
    return true;
}

static int64_t find_last(const String *string, const String *part, uint32_t start, uint32_t end) {
    for (int64_t at = (int64_t)end - part->size; at >= start; at--) {
        if (memcmp(string->bytes + at, part->bytes, part->size) == 0)
            return at;
    }
    return -1;
}

NATIVE Value str_find(Value self, Value part, Value start, Value end, Value from_end) {
    String *string = as_string(self);
    Window window;
    TRY(expect_like(self, part) && window_of(string, start, end, &window));
    if (window.is_void)
        return make_int(-1);
    int64_t at = from_end == TRUE ? find_last(string, as_string(part), window.start, window.end)
                                  : find_bytes(string, as_string(part), window.start, window.end);
    if (at < 0)
        return make_int(at);
    return make_int(window.characters_before + count_characters(string, window.start, at));
}

NATIVE Value str_count(Value self, Value part, Value start, Value end) {
    String *string = as_string(self), *wanted = as_string(part);
    Window window;
    TRY(expect_like(self, part) && window_of(string, start, end, &window));
    if (window.is_void)
        return make_int(0);
    if (wanted->size == 0)
        return make_int(count_characters(string, window.start, window.end) + 1);
    int64_t count = 0, at = window.start;
    for (; (at = find_bytes(string, wanted, at, window.end)) >= 0; at += wanted->size)
        count++;
    return make_int(count);
}

NATIVE Value str_has_affix(Value self, Value affixes, Value start, Value end, Value at_end) {
    String *string = as_string(self);
    Window window;
    TRY(window_of(string, start, end, &window));
    bool several = has_kind(affixes, KIND_TUPLE);
    const Value *choices = several ? as_list(affixes)->items : &affixes;
    for (uint32_t i = 0; i < (several ? as_list(affixes)->length : 1); i++) {
        TRY(expect_like(self, choices[i]));
        String *affix = as_string(choices[i]);
        if (window.is_void || affix->size > window.end - window.start)
            continue;
        uint32_t at = at_end == TRUE ? window.end - affix->size : window.start;
        if (memcmp(string->bytes + at, affix->bytes, affix->size) == 0)
            return TRUE;
    }
    return FALSE;
}

/* With None for `characters`, white space is meant. */
static bool is_among(const String *string, uint32_t code_point, Value characters) {
    if (characters == NONE)
        return classes_in(string, code_point) & IS_SPACE;
    String *choices = as_string(characters);
    for (uint32_t at = 0; at < choices->size;) {
        if (next_character(choices, &at) == code_point)
            return true;
    }
    return false;
}

/* Moves from `at` towards `limit`, either way, while "is among the characters" equals `wanted`. */
static uint32_t skip(const String *string, uint32_t at, uint32_t limit, Value characters,
                     bool wanted) {
    while (at != limit) {
        uint32_t next = at;
        uint32_t code_point =
            at < limit ? next_character(string, &next) : previous_character(string, &next);
        if (is_among(string, code_point, characters) != wanted)
            break;
        at = next;
    }
    return at;
}

NATIVE Value str_strip(Value self, Value characters, Value left, Value right) {
    if (characters != NONE)
        TRY(expect_like(self, characters));
    String *string = as_string(self);
    uint32_t start = left == TRUE ? skip(string, 0, string->size, characters, true) : 0;
    uint32_t end =
        right == TRUE ? skip(string, string->size, start, characters, true) : string->size;
    return start == 0 && end == string->size ? self : substring(string, start, end);
}

static void append_between(List *parts, const String *string, uint32_t one, uint32_t other) {
    append(parts, one < other ? substring(string, one, other) : substring(string, other, one));
}

static void split_at_spaces(List *parts, const String *string, int64_t most, bool from_end) {
    uint32_t at = from_end ? string->size : 0, limit = from_end ? 0 : string->size;
    while ((at = skip(string, at, limit, NONE, true)) != limit) {
        uint32_t word_end = parts->length == most ? limit : skip(string, at, limit, NONE, false);
        append_between(parts, string, at, word_end);
        at = word_end;
    }
}

static void split_at(List *parts, const String *string, const String *separator, int64_t most,
                     bool from_end) {
    uint32_t start = 0, end = string->size;
    while (parts->length != most) {
        int64_t at = from_end ? find_last(string, separator, start, end)
                              : find_bytes(string, separator, start, end);
        if (at < 0)
            break;
        if (from_end) {
            append_between(parts, string, at + separator->size, end);
            end = at;
        } else {
            append_between(parts, string, start, at);
            start = at + separator->size;
        }
    }
    append_between(parts, string, start, end);
}

/* The parts come in the order in which they are found. */
NATIVE Value str_split(Value self, Value separator, Value most_splits, Value from_end) {
    int64_t most;
    TRY(expect_int(most_splits, &most));
    Value parts = new_list(KIND_LIST, 4);
    if (separator == NONE) {
        split_at_spaces(as_list(parts), as_string(self), most, from_end == TRUE);
        return parts;
    }
    TRY(expect_like(self, separator));
    if (as_string(separator)->size == 0)
        return raise_error("ValueError", "empty separator");
    split_at(as_list(parts), as_string(self), as_string(separator), most, from_end == TRUE);
    return parts;
}

NATIVE Value str_replace(Value self, Value old, Value new, Value most_times) {
    int64_t most;
    TRY(expect_like(self, old) && expect_like(self, new) && expect_int(most_times, &most));
    String *string = as_string(self), *wanted = as_string(old);
    Buffer result = {0};
    uint32_t copied = 0, from = 0;
    for (int64_t done = 0; done != most; done++) {
        int64_t at = find_bytes(string, wanted, from, string->size);
        if (at < 0)
            break;
        put_bytes(&result, string->bytes + copied, at - copied);
        put_string(&result, as_string(new));
        copied = from = at + wanted->size;
        if (wanted->size == 0 && from == string->size)
            break;
        if (wanted->size == 0)
            next_character(string, &from);
    }
    put_bytes(&result, string->bytes + copied, string->size - copied);
    return buffer_finish(&result, string->object.kind);
}

NATIVE Value str_join(Value self, Value iterable) {
    TRY(iterable = list_of_items(iterable));
    List *parts = as_list(iterable);
    Buffer joined = {0};
    for (uint32_t i = 0; i < parts->length; i++) {
        if (kind_of(parts->items[i]) != kind_of(self))
            return raise_error("TypeError", "sequence item %d: expected %t instance, %t found", i,
                               self, parts->items[i]);
        if (i > 0)
            put_string(&joined, as_string(self));
        put_string(&joined, as_string(parts->items[i]));
    }
    return buffer_finish(&joined, kind_of(self));
}
