// Package names holds the one rule for the names of members and participants.
package names

import "fmt"

// MaxLength lets a participant's name and a nonce share the 64 bytes of an XA
// branch qualifier.
const MaxLength = 32

// Check accepts only names that are safe in SQL, URIs, paths and logs.
func Check(name string) error {
	if len(name) > MaxLength {
		return fmt.Errorf("name %.40q is %d bytes long: the limit is %d", name, len(name), MaxLength)
	}
	ok := name != "" && name[0] != '.'
	for _, c := range []byte(name) {
		ok = ok && (c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z' || c >= '0' && c <= '9' || c == '-' || c == '_' || c == '.')
	}
	if !ok {
		return fmt.Errorf("name %q is not valid: use 1 to %d ASCII letters, digits, '-', '_' or '.', with no '.' first",
			name, MaxLength)
	}
	return nil
}
