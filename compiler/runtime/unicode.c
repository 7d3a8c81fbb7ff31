/* Character classes and letter case, as Python's str has them. */
#include "runtime.h"

/* Code points first, first + stride, ... that each map to themselves plus delta. */
typedef struct {
    uint32_t first;
    uint16_t count, stride;
    int32_t delta;
} CaseRun;

typedef enum {
    TO_LOWER,
    TO_UPPER,
    TO_TITLE,
    TO_FOLDED,
} Case;

/* Where one character becomes several, or title or folded case is not upper or lower case. */
typedef struct {
    uint16_t code_point, target, mapped[3];
} CaseException;

#include "unicode_tables.h"

#define COUNT(table) (sizeof(table) / sizeof *(table))
#define CLASS_BITS 10
#define IS_CASED (IS_LOWER | IS_UPPER | IS_TITLE)

static uint32_t class_change_at(uint32_t code_point) {
    uint32_t low = 0, high = code_point < 0x80 ? 0x40 : COUNT(class_changes);
    while (high - low > 1) {
        uint32_t middle = (low + high) / 2;
        if (class_changes[middle] >> CLASS_BITS <= code_point)
            low = middle;
        else
            high = middle;
    }
    return class_changes[low];
}

uint32_t classes_of(uint32_t code_point) {
    return class_change_at(code_point) & ((1 << CLASS_BITS) - 1);
}

/* Bytes know only ASCII, and fewer spaces. */
uint32_t classes_in(const String *string, uint32_t code_point) {
    bool unknown = code_point >= 0x80 || (code_point >= 0x1c && code_point <= 0x1f);
    return string->object.kind == KIND_BYTES && unknown ? 0 : classes_of(code_point);
}

/* Every script's decimal digits come in runs that count up from zero. */
int decimal_digit_of(uint32_t code_point) {
    uint32_t change = class_change_at(code_point);
    return change & IS_DECIMAL ? (int)((code_point - (change >> CLASS_BITS)) % 10) : -1;
}

static uint32_t map_by_runs(const CaseRun *runs, uint32_t count, uint32_t code_point) {
    for (const CaseRun *run = runs; run < runs + count && run->first <= code_point; run++) {
        uint32_t distance = code_point - run->first;
        if (distance % run->stride == 0 && distance / run->stride < run->count)
            return code_point + run->delta;
    }
    return code_point;
}

static void put_in_case(Buffer *buffer, uint32_t code_point, Case target) {
    const CaseException *end = case_exceptions + COUNT(case_exceptions);
    for (const CaseException *e = case_exceptions; e < end && e->code_point <= code_point; e++) {
        if (e->code_point == code_point && e->target == target) {
            for (int i = 0; i < 3 && e->mapped[i]; i++)
                put_code_point(buffer, e->mapped[i]);
            return;
        }
    }
    if (target == TO_LOWER || target == TO_FOLDED)
        put_code_point(buffer, map_by_runs(lower_runs, COUNT(lower_runs), code_point));
    else
        put_code_point(buffer, map_by_runs(upper_runs, COUNT(upper_runs), code_point));
}

static bool meets_cased_letter(const String *string, uint32_t at, uint32_t limit) {
    while (at != limit) {
        uint32_t classes =
            classes_of(at < limit ? next_character(string, &at) : previous_character(string, &at));
        if (!(classes & IS_CASE_IGNORABLE))
            return classes & IS_CASED;
    }
    return false;
}

/* A word starts after any character that has no case. */
static Value change_case(Value self, Case first, Case word_start, Case other) {
    String *string = as_string(self);
    Buffer changed = {0};
    bool in_word = false;
    for (uint32_t at = 0; at < string->size;) {
        uint32_t start = at, code_point = next_character(string, &at);
        Case target = start == 0 ? first : in_word ? other : word_start;
        if (word_start != other)
            in_word = classes_in(string, code_point) & IS_CASED;
        bool is_final_sigma = code_point == 0x3a3 && meets_cased_letter(string, start, 0) &&
                              !meets_cased_letter(string, at, string->size);
        if (string->object.kind == KIND_BYTES && code_point >= 0x80)
            put_char(&changed, code_point);
        else if (is_final_sigma && target == TO_LOWER)
            put_code_point(&changed, 0x3c2);
        else
            put_in_case(&changed, code_point, target);
    }
    return buffer_finish(&changed, string->object.kind);
}

NATIVE Value str_lower(Value self) {
    return change_case(self, TO_LOWER, TO_LOWER, TO_LOWER);
}

NATIVE Value str_upper(Value self) {
    return change_case(self, TO_UPPER, TO_UPPER, TO_UPPER);
}

NATIVE Value str_casefold(Value self) {
    return change_case(self, TO_FOLDED, TO_FOLDED, TO_FOLDED);
}

NATIVE Value str_capitalize(Value self) {
    return change_case(self, TO_TITLE, TO_LOWER, TO_LOWER);
}

NATIVE Value str_title(Value self) {
    return change_case(self, TO_TITLE, TO_TITLE, TO_LOWER);
}

/* Whether there are characters, and each is in one of the classes. */
NATIVE Value str_is_all(Value self, Value classes) {
    String *string = as_string(self);
    for (uint32_t at = 0; at < string->size;) {
        if (!(classes_in(string, next_character(string, &at)) & int_of(classes)))
            return FALSE;
    }
    return make_bool(string->size > 0);
}

NATIVE Value str_is_any(Value self, Value classes) {
    String *string = as_string(self);
    for (uint32_t at = 0; at < string->size;) {
        if (classes_in(string, next_character(string, &at)) & int_of(classes))
            return TRUE;
    }
    return FALSE;
}
