# keyward serve --config keyward.yaml
listen: 127.0.0.1:8080

issuers:
  - name: corp
    issuer: https://issuer.example
    audience: orders
    keys:
      url: https://issuer.example/jwks

gateway:
  token_cookie: session
  claim_headers:
    X-Auth-Email: email
    X-Auth-Groups: [org, groups] # a list is a path: the member groups of the claim org

# To revoke tokens, export the variable, uncomment this line and restart.
# admin: { token: "${KEYWARD_ADMIN_TOKEN}" }

introspection:
  client_id: orders-api
  client_secret: ${INTROSPECTION_SECRET}

policies:
  guests:
    allow_anonymous: true
  admins:
    roles: { any: [admin, owner] }
    cel: claims.email_verified == true
  orders:
    scopes: { all: [orders.read] }
    # Everyone with the scope may read their own orders. Only clerks may do more.
    cel: >-
      request.host == "shop.example" && (
        request.method in ["GET", "HEAD"] && request.path.startsWith("/orders/" + claims.sub + "/")
        || has(claims.roles) && "clerk" in claims.roles
      )
