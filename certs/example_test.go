package certs_test

import (
	"fmt"
	"log"
	"time"

	"github.com/optcommit/optcommit/certs"
)

func Example() {
	authority, err := certs.NewAuthority()
	if err != nil {
		log.Fatal(err)
	}
	identity, err := authority.Issue(certs.RoleParticipant, 24*time.Hour, "orders", "stock")
	if err != nil {
		log.Fatal(err)
	}
	claims := identity.Claims()
	fmt.Println(claims.Role, claims.Allows("orders"), claims.Allows("payments"))
	// Output: participant true false
}
