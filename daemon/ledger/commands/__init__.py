"""The work behind `iesd ledger`, `iesd rebook` and `iesd close`. It needs only the database.

stored_ledger   The ledger as a command reads and writes it
export          Rows by step, day, month or year
demand_bills    Each demand charge by billing period, as an invoice has it
rebooking       Reads a span's meters again, and corrects its entries
verification/   Recomputes the stored figures, and checks revisions and seals
closing         Seals a period
"""
