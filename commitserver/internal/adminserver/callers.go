package adminserver

import (
	"fmt"
	"slices"
	"strings"

	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/member"
)

// callersAfter pages by position and not by count, so that a caller who leaves
// between two pages hides no other.
func (h *Handler) callersAfter(after string) []member.Caller {
	all := slices.DeleteFunc(h.member.Callers(), func(c member.Caller) bool { return c.Key+c.Address <= after })
	slices.SortFunc(all, func(a, b member.Caller) int { return strings.Compare(a.Key+a.Address, b.Key+b.Address) })
	return all
}

func encodeCaller(c member.Caller) *wire.CallerReport {
	r := &wire.CallerReport{
		Role: string(c.Claims.Role), Key: c.Key, Issuer: validText(fmt.Sprintf("%.200s", c.Issuer)), Address: c.Address,
		Expires: c.Claims.NotAfter.Unix(), Version: uint32(c.Version), Release: validText(c.Release),
	}
	for _, name := range c.Claims.Names {
		r.Names = append(r.Names, validText(name))
	}
	return r
}

func encodeRevocation(r member.Revocation) *wire.RevocationReport {
	return &wire.RevocationReport{Key: r.Key, Holder: validText(r.Holder)}
}
