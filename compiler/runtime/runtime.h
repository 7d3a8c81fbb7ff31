/* What the runtime's files offer one another.
 *
 * Two rules hold everywhere:
 *
 * - A function that can fail returns RAISED (or false, or NULL) with an exception pending.
 * - Garbage is collected only when compiled code asks for it, so C code need not root anything.
 *
 * A NATIVE function can be called from compiled code. It takes and returns Values, and the
 * compiler finds it by name among the exports of runtime.wasm. */
#pragma once

#include "value.h"

#define NATIVE __attribute__((visibility("default")))

#define TRY(succeeded)                                                                             \
    do {                                                                                           \
        if (!(succeeded))                                                                          \
            return 0;                                                                              \
    } while (0)

/* As in CPython. It bounds calls, and the nesting of whatever the runtime walks by recursion. */
#define MAX_DEPTH 1000

/* abi.c */

typedef struct {
    String *step; /* NULL outside any step */
    uint32_t line;
} Site;

/* The compiler fills this in. */
typedef struct {
    char *heap_start;
    Function *main;  /* (payload, job), a generator that returns the execution's result */
    Function *flush; /* hands the queued effects to the host */
    const Site *sites;
} Program;

typedef enum {
    TRAP_UNKNOWN,
    TRAP_OUT_OF_MEMORY,
    TRAP_BAD_INPUT,
} TrapCause;

extern Program program;
_Noreturn void trap(TrapCause cause);
void mark_abi_roots(void);

/* heap.c, collector.c */

extern bool collection_is_due;
void *allocate(Kind kind, uint64_t size);     /* zeroed */
void *allocate_raw(Kind kind, uint64_t size); /* only the header is set */
Blob *new_blob(uint64_t capacity);
void sweep(void);
void mark(const void *object);
void mark_value(Value value);
void pause_collector(void);
void resume_collector(void);

static inline uint32_t capacity_of(const Blob *blob) {
    return blob->object.size - sizeof(Blob);
}

/* buffer.c */

/* Text under construction. It starts as `Buffer buffer = {0}`. */
typedef struct {
    Blob *blob;
    uint32_t size;
} Buffer;

char *buffer_extend(Buffer *buffer, uint64_t size);
void put_bytes(Buffer *buffer, const char *bytes, uint32_t size);
void put_text(Buffer *buffer, const char *text);
void put_char(Buffer *buffer, char c);
void put_string(Buffer *buffer, const String *string);
void put_code_point(Buffer *buffer, uint32_t code_point);
void put_int(Buffer *buffer, int64_t number);
void put_hex(Buffer *buffer, uint32_t number, int digits);
Value buffer_finish(Buffer *buffer, Kind kind);

/* errors.c */

extern Exception *pending_exception;
/* In a format, %s is a C string, %d an int, and %t, %v and %r are a Value's type, str and repr. */
Value raise_error(const char *name, const char *format, ...);
Value raise_limit(const char *name, const char *format, ...);
Value raise_overflow(void);
Value raise_key_error(Value key);
Value raise_undefined(void);
Value raise_too_deep(void);
Value exception_new(Value name, Value arguments);
const char *type_name(Value value);

/* strings.c, unicode.c */

Value new_string(Kind kind, const char *bytes, uint32_t size);
Value text(const char *c_string);
Value substring(const String *string, uint32_t start, uint32_t end); /* byte offsets */
Value concatenate(String *left, String *right);
uint32_t string_length(String *string);
uint32_t offset_of_character(String *string, uint32_t index);
uint32_t count_characters(const String *string, uint32_t start, uint32_t end);
uint32_t next_character(const String *string, uint32_t *offset);
uint32_t previous_character(const String *string, uint32_t *offset);
int64_t find_bytes(const String *string, const String *part, uint32_t start, uint32_t end);
bool string_is(const String *string, const char *c_string);
bool expect_like(Value model, Value argument);
Value decode_leniently(Value bytes);
void forget_string_cursor(void);

typedef enum {
    IS_ALPHA = 1,
    IS_DECIMAL = 2,
    IS_DIGIT = 4,
    IS_NUMERIC = 8,
    IS_SPACE = 16,
    IS_LOWER = 32,
    IS_UPPER = 64,
    IS_TITLE = 128,
    IS_PRINTABLE = 256,
    IS_CASE_IGNORABLE = 512,
} CharacterClass;

uint32_t classes_of(uint32_t code_point);
uint32_t classes_in(const String *string, uint32_t code_point);
int decimal_digit_of(uint32_t code_point);

static inline String *as_string(Value value) {
    return address_of(value);
}

static inline bool is_string(Value value) {
    return has_kind(value, KIND_STRING);
}

static inline bool is_string_or_bytes(Value value) {
    return has_kind(value, KIND_STRING) || has_kind(value, KIND_BYTES);
}

static inline bool strings_equal(const String *a, const String *b) {
    if (a->size != b->size)
        return false;
    if (a->size > 16)
        return memcmp(a->bytes, b->bytes, a->size) == 0;
    for (uint32_t i = 0; i < a->size; i++) {
        if (a->bytes[i] != b->bytes[i])
            return false;
    }
    return true;
}

/* decimal.c */

#define DECIMAL_DIGITS 800 /* a double has at most 767 */

/* 0.digits times 10^point, with no zero at either end of the digits. */
typedef struct {
    int count, point;
    bool is_cut; /* there were more digits than fit */
    uint8_t digits[DECIMAL_DIGITS];
} Decimal;

void decimal_from_integer(Decimal *decimal, uint64_t number);
void decimal_from_double(Decimal *decimal, double number);
bool decimal_read(Decimal *decimal, const char *start, const char *end);
void decimal_round(Decimal *decimal, int count);
void decimal_round_up(Decimal *decimal, int count);
double decimal_to_double(const Decimal *decimal);

/* numbers.c, number_text.c */

typedef enum {
    ADD,
    SUBTRACT,
    MULTIPLY,
    DIVIDE,
    FLOOR_DIVIDE,
    MODULO,
    POWER,
    SHIFT_LEFT,
    SHIFT_RIGHT,
    BIT_AND,
    BIT_OR,
    BIT_XOR,
} Operator;

Value box_int(int64_t number);
bool is_integer(Value value); /* an int that fits in 64 bits, or a bool */
bool is_number(Value value);
int64_t int_of(Value integer);
double float_of(Value number);
bool expect_int(Value value, int64_t *number);
bool expect_float(Value value, double *number);
Value arithmetic(Operator operation, Value left, Value right);
double parse_double(const char *bytes, uint32_t size);
void put_float(Buffer *buffer, double number);

static inline Value make_int(int64_t number) {
    if (small_int_of((Value)number) == number)
        return (Value)number | INT_TAG;
    return box_int(number);
}

/* json_scan.c, json_read.c, json_write.c */

typedef struct {
    const char *message; /* NULL if the text is valid */
    uint32_t offset;
} JsonFault;

JsonFault json_scan(Document *document);
uint32_t json_plain_run(const char *bytes, uint32_t start, uint32_t end);
Value json_read_data(String *source, JsonFault *fault);
void read_list(List *list);
void read_dict(Dict *dict);
Value glance_at_dict(Dict *dict, const String *key); /* UNDEFINED if the key is absent */
Value unread_container(Unread unread, bool is_data);
bool put_json(Buffer *buffer, Value value);
Value json_key(Value key);

/* lists.c, dicts.c, sets.c */

Value new_list(Kind kind, uint64_t capacity);
Value sequence_from(Kind kind, const Value *items, uint32_t count);
Value pair(Value first, Value second);
void append(List *list, Value item);
Value list_extend(Value list, Value iterable);
Value list_sort(Value list, Value keys, Value descending);
Value list_pop(Value list, Value position);
Value list_of_items(Value iterable); /* the same object if it is a list or tuple already */
Value new_dict(Kind kind, uint32_t capacity);
void provide_entries(Dict *dict, uint32_t capacity);
bool dict_find(Dict *dict, Value key, Entry **found);
Value dict_get(Value dict, Value key, Value fallback);
Value dict_add(Dict *dict, Value key, Value value);
Value dict_set(Value dict, Value key, Value value);
Value dict_pop(Value dict, Value key, Value fallback);
Value dict_copy(Value dict);
Value dict_update(Value dict, Value other);
Value field(Value dict, const char *name); /* UNBOUND if absent */
Value set_from(Value iterable);
Value set_operation(Operator operation, Value left, Value right);
Value set_is_subset(Value left, Value right);
Value set_in_order(Value set);

static inline List *as_list(Value value) {
    List *list = address_of(value);
    if (list->unread.document)
        read_list(list);
    return list;
}

static inline Dict *as_dict(Value value) {
    Dict *dict = address_of(value);
    if (dict->unread.document)
        read_dict(dict);
    return dict;
}

static inline bool is_list_or_tuple(Value value) {
    return has_kind(value, KIND_LIST) || has_kind(value, KIND_TUPLE);
}

/* compare.c, iterate.c, subscripts.c, repr.c */

bool truthy(Value value);
Value op_equal(Value left, Value right);
Value op_less(Value left, Value right);
Value op_in(Value item, Value container);
bool hash_value(Value value, uint32_t *hash);
Value iterate(Value iterable);
Value iterator_next(Value iterator);
uint64_t range_length(const Range *range);
Value range_new(Value start, Value stop, Value step);
Value length(Value value);
Value get_item(Value container, Value key);
bool put_str(Buffer *buffer, Value value);
bool put_repr(Buffer *buffer, Value value);
Value to_str(Value value);

/* calls.c, objects.c */

#define MAX_ARGUMENTS 256
extern Value arguments[MAX_ARGUMENTS]; /* where compiled code puts a variable number of them */
extern Frame *current_frame;
uint32_t current_site(void);
Value invoke(Value callee, const Value *values, uint32_t count, const List *keywords);
Value call_back(Value callee, const Value *values, uint32_t count);
Value resume_frame(Frame *frame);
Value bind_method(Value function, Value self);
Value instantiate(Class *class, const Value *values, uint32_t count, const List *keywords);
bool has_special(Value value, const char *name);
Value call_special(Value self, const char *name, Value argument); /* UNBOUND: no argument */
Value attribute_or_undefined(Value value, Value name);

/* fibers.c, effects.c, events.c */

extern Fiber *current_fiber;
void start_fibers(Value main_generator);
Value run_fibers(void); /* the result, or STOP when all that remain are waiting */
void wake(Fiber *fiber);
void mark_fiber_roots(void);
void reset_effects(void);
void deliver_outcomes(String *frames);
void mark_effect_roots(void);
void reset_events(void);
void put_events(Buffer *buffer);
void put_message_json(Buffer *buffer, Value message);
void mark_event_roots(void);
